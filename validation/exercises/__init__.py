"""Marking for the notebook that `pnkhb learn --exercises` writes."""

from collections.abc import Callable
from typing import Any

from validation.exercises import _algebra, _projection, _search, _solver, _theory
from validation.exercises._marking import Mark
from validation.exercises._solver import assemble

__all__ = ["Mark", "assemble", "mark"]

_EXERCISES = {
    "lanczos": _algebra.LANCZOS,
    "times": _algebra.TIMES,
    "woodbury": _algebra.WOODBURY,
    "interior_step": _projection.INTERIOR_STEP,
    "project": _projection.PROJECT,
    "search": _search.SEARCH,
    "solver": _solver.SOLVER,
    "uphill": _theory.UPHILL,
    "safe_step": _theory.SAFE_STEP,
}


def mark(exercise: str, function: Callable[..., Any]) -> Mark:
    """Run a function on an exercise's cases, which are the same at each call, and check it.

    Parameters
    ----------
    exercise : str
        Its name in the notebook, such as "lanczos".
    function : callable
        The answer.

    Returns
    -------
    Mark
        It is true if every case passed.
    """
    if not isinstance(exercise, str) or exercise not in _EXERCISES:
        raise ValueError(f"exercise must be one of {', '.join(_EXERCISES)}, not {exercise!r}")
    if not callable(function):
        raise ValueError(f"function must be callable, not {type(function).__name__}")
    return _EXERCISES[exercise].mark(exercise, function)
