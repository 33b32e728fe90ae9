"""Names that have moved to `drawing.py`."""

from sejax.report.drawing import describe_solution  # noqa: F401
