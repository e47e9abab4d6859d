"""Bound-constrained problems that work with any SciPy solver."""

from validation.problems._problem import Problem

__all__ = ["Problem"]
