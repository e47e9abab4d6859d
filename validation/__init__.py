"""Problems, the paper's experiments, benchmarks, reports and lessons: `python -m validation`."""

from validation._output.history import plot_history

__all__ = ["plot_history"]
