"""Reporting: the screen, the plots and the page, from finished records. It computes no statistics."""

from .diagram import plot_by_time, plot_design
from .figures import BLINDED
from .forest import plot_several, plot_subgroups
from .page import Family, Origin, Report, write_report
from .plots import plot_balance, plot_curves, plot_distribution, plot_effects, plot_outcomes, plot_overlap
from .printing import format_effects, format_randomization, format_result, format_subgroups
from .views import effects_view, result_view, subgroups_view
