"""Problems, the paper's experiments, benchmarks, reports and lessons: `python -m validation`."""

from validation._output.history import plot_history
from validation._regression import assert_no_regression

__all__ = ["assert_no_regression", "plot_history"]
