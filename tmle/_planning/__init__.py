"""Planning a trial: its power and size, and its randomization. It takes only public names from the rest."""

from .allocation import Allocation, allocate
from .trial import Trial
