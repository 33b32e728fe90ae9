"""Statistics, tables and plots from stored results."""

from sejax.report.curves import MeanCurve, mean_curve
from sejax.report.plots import draw_figure, learner_colour, plot_curves
from sejax.report.statistics import Comparison, Estimate, bootstrap_mean, compare, time_to_solve
from sejax.report.text import format_comparisons, format_summary

__all__ = [
    "Comparison",
    "Estimate",
    "MeanCurve",
    "bootstrap_mean",
    "compare",
    "draw_figure",
    "format_comparisons",
    "format_summary",
    "learner_colour",
    "mean_curve",
    "plot_curves",
    "time_to_solve",
]
