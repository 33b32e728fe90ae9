"""Statistics, tables and plots from stored results, and drawings of small games."""

from sejax.report.drawing import draw_game
from sejax.report.figure import draw_figure
from sejax.report.plots import learner_colour, plot_against, plot_curves
from sejax.report.statistics import (
    Comparison,
    Estimate,
    MeanCurve,
    Median,
    MedianCurve,
    compare,
    mean_curve,
    mean_interval,
    median_curve,
    median_interval,
    median_ratio,
    median_time_to_solve,
    time_to_solve,
)
from sejax.report.summaries import format_comparisons, format_cross_play, format_summary

__all__ = [
    "Comparison",
    "Estimate",
    "MeanCurve",
    "Median",
    "MedianCurve",
    "compare",
    "draw_figure",
    "draw_game",
    "format_comparisons",
    "format_cross_play",
    "format_summary",
    "learner_colour",
    "mean_curve",
    "mean_interval",
    "median_curve",
    "median_interval",
    "median_ratio",
    "median_time_to_solve",
    "plot_against",
    "plot_curves",
    "time_to_solve",
]
