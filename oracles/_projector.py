"""`check_projector`: a search for a small problem on which a projection function is wrong."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

import pnkhb
from oracles._case import Case
from oracles._checks.optimality import check_feasible
from oracles._finding import Verdict
from oracles._inputs.arguments import positive, vector
from oracles._inputs.matrix import holds_matrix
from oracles._inputs.operator import ACCURACY, EPS
from oracles._inputs.reductions import norm
from oracles._referees.choice import REFEREES, check_projection, require_referee

_Kind = Literal["low-rank", "factor", "matrix"]


def check_projector(
    function: Callable[..., ArrayLike | pnkhb.Projection],
    *,
    metrics: _Kind | Sequence[_Kind] = "low-rank",
    examples: int = 300,
    max_size: int = 8,
    max_condition: float = 1e4,
    max_scale: float = 1e9,
    tolerance: float = ACCURACY,
    referee: str = "certificate",
) -> Case | None:
    """Try a projection function on hard problems, and shrink any that it gets wrong.

    The problems are those of `oracles.strategies`, and are the same at each call. It needs
    Hypothesis. An answer that the referee can neither confirm nor refute is not a failure.

    Parameters
    ----------
    function : callable
        ``function(metric, y, lower, upper)`` returns the projection of y, or a `Projection`.
    metrics : {"low-rank", "factor", "matrix"} or a sequence of them
        Which of `LowRankMetric`, `FactorMetric` and `MatrixMetric` it is given.
    examples : int
        How many problems are tried for each kind of metric.
    max_size : int
        The most variables.
    max_condition : float
        The largest condition number.
    max_scale : float
        The metric and the variables are in units from 1/max_scale to max_scale.
    tolerance : float
        The error allowed, as a fraction of the distance from y to the answer.
    referee : str
        As for `check_projection`.

    Returns
    -------
    Case or None
        None if every answer is right. Otherwise the smallest case found on which the function
        raises, leaves the box or is wrong. It holds the `answer`, and its `note` says what failed.

    Examples
    --------
    >>> case = oracles.check_projector(lambda metric, y, lower, upper: np.clip(y, lower, upper))
    >>> case.y.size
    2
    """
    from oracles import strategies  # Its ImportError says how to get Hypothesis.

    drawn = {
        "low-rank": strategies.projections,
        "factor": strategies.factor_projections,
        "matrix": strategies.matrix_projections,
    }
    kinds = [metrics] if isinstance(metrics, str) else list(metrics)
    if not callable(function):
        raise ValueError(f"function must be callable, not {type(function).__name__}")
    if not kinds or not set(kinds) <= drawn.keys():
        raise ValueError(f"metrics must be among {', '.join(drawn)}, not {metrics!r}")
    require_referee(referee, REFEREES, None)
    tolerance, examples = positive(tolerance, "tolerance"), int(positive(examples, "examples"))
    limits = {"max_condition": max_condition, "max_scale": max_scale}
    judge = partial(_failure, function, tolerance=tolerance, referee=referee)
    smallest, size = None, int(positive(max_size, "max_size"))
    for kind in kinds:
        # Shrinking keeps a problem's random numbers, so fewer variables need a search of their own.
        while size and (
            found := strategies._smallest(drawn[kind](max_size=size, **limits), judge, examples)
        ):
            smallest, size = found, found.y.size - 1
    return smallest


def _failure(
    function: Callable[..., object], case: Case, tolerance: float, referee: str
) -> Case | None:
    """The case with the function's answer and its fault, if it has one."""
    case = replace(case, method=getattr(function, "__name__", ""))
    metric = pnkhb.MatrixMetric(case.metric) if holds_matrix(case.metric) else case.metric
    try:
        found = function(metric, case.y.copy(), case.lower.copy(), case.upper.copy())
        z = vector(getattr(found, "x", found), "the answer", case.y.size, finite=False)
    except Exception as error:
        return replace(case, note=f"{type(error).__name__}: {error}")
    with np.errstate(all="ignore"):
        allowed = tolerance * norm(z - case.y) + 4 * EPS * norm(z)
        problem = case.metric, case.y, case.lower, case.upper
        finding = check_feasible(z, case.lower, case.upper) and check_projection(
            *problem, z, referee=referee, accuracy=allowed
        )
    return replace(case, answer=z, note=str(finding)) if finding.verdict is Verdict.FAIL else None
