"""The allocations that a trial's design allows, for a randomization test."""

from .scheme import Allocations, allowed_allocations, allowed_sequences
from .sham import sham_exposure
