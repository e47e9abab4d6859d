"""`check_projector`: a search for a small problem on which a projection function is wrong."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

import pnkhb
from oracles._case import Case
from oracles._checks.interior import Quadratic, check_gap, check_interior_run
from oracles._console import printable
from oracles._finding import Finding, Verdict, judge
from oracles._inputs.arguments import accepts, positive, vector
from oracles._inputs.matrix import holds_matrix, read_metric
from oracles._inputs.operator import ACCURACY, Operator, read_accuracy
from oracles._inputs.reductions import Array, norm
from oracles._referees.choice import REFEREES, check_projection, require_referee
from oracles._report import NO_OBSERVER, list_unchecked
from oracles._trace import InteriorTrace

_Kind = Literal["low-rank", "factor", "matrix"]
_KINDS = get_args(_Kind)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ProjectorReport:
    """What `check_projector` found. It is true only for a pass."""

    case: Case | None
    """The smallest case found on which the function fails. It holds the function's `answer`, and
    its `note` says what failed."""
    interior: InteriorTrace | None
    """The function's inner iterations on that case, if it reported any."""
    confirmed: int
    """The problems on which the answer was shown to be right."""
    undecided: int
    """Those on which it was neither confirmed nor refuted. A pass needs them to be the fewer."""
    unchecked: dict[str, str]
    """What was not checked, and why."""

    @property
    def verdict(self) -> Verdict:
        if self.case is not None:
            return Verdict.FAIL
        return Verdict.PASS if self.confirmed > self.undecided else Verdict.INCONCLUSIVE

    @property
    def ok(self) -> bool:
        return self.verdict is Verdict.PASS

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return printable(f"<ProjectorReport: {self._summary()}>")

    def __str__(self) -> str:
        lines = [] if self.interior is None or self.interior.ok else [str(self.interior), ""]
        lines += list_unchecked(self.unchecked)
        return printable("\n".join([*lines, f"Verdict: {self._summary()}."]))

    def _summary(self) -> str:
        if self.case is not None:
            return f"FAIL; with n = {self.case.y.size}, {self.case.note}"
        counts = f"{self.confirmed} confirmed and {self.undecided} undecided"
        return f"{self.verdict.upper()}; {counts}"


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
    cases: Iterable[Case] | None = None,
) -> ProjectorReport:
    """Try a projection function on hard problems, and shrink any that it gets wrong.

    The problems are those of `oracles.strategies`, and are the same at each call. Drawing them
    needs Hypothesis.

    Parameters
    ----------
    function : callable
        ``function(metric, y, lower, upper)`` returns the projection of y, or a `Projection`. If it
        has a keyword `observer`, each `InteriorStep` that it gives to that is checked too.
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
        The error allowed, as `accuracy` is in `audit`.
    referee : str
        As for `check_projection`.
    cases : iterable of Case, optional
        Problems to try in place of drawn ones.

    Returns
    -------
    ProjectorReport
        It is true for a pass. After a failure, `case` holds the smallest one found.

    Examples
    --------
    >>> report = oracles.check_projector(lambda metric, y, lower, upper: np.clip(y, lower, upper))
    >>> report.ok, report.case.y.size
    (False, 2)
    """
    kinds = [metrics] if isinstance(metrics, str) else list(metrics)
    if not callable(function):
        raise ValueError(f"function must be callable, not {type(function).__name__}")
    if not kinds or not set(kinds) <= set(_KINDS):
        raise ValueError(f"metrics must be among {', '.join(_KINDS)}, not {metrics!r}")
    require_referee(referee, REFEREES, None)
    trials = _Trials(function, read_accuracy(tolerance, "tolerance"), referee)
    examples, size = int(positive(examples, "examples")), int(positive(max_size, "max_size"))
    if cases is not None:
        return trials.report(next(filter(None, map(trials.failure, cases)), None), ())

    from oracles import strategies  # Its ImportError says how to get Hypothesis.

    drawn = strategies.projections, strategies.factor_projections, strategies.matrix_projections
    smallest, limits = None, {"max_condition": max_condition, "max_scale": max_scale}
    for draw in (drawn[_KINDS.index(kind)] for kind in kinds):
        # Shrinking keeps a problem's random numbers, so fewer variables need a search of their own.
        while size and (
            found := strategies._smallest(draw(max_size=size, **limits), trials.failure, examples)
        ):
            smallest, size = found, found.y.size - 1
    return trials.report(smallest, [kind for kind in _KINDS if kind not in kinds])


class _Trials:
    def __init__(self, function: Callable[..., object], accuracy: float, referee: str) -> None:
        self._function, self._accuracy, self._referee = function, accuracy, referee
        self._observed, self._counts = accepts(function, "observer"), Counter[str]()
        self._trace: InteriorTrace | None = None
        """That of the latest failure."""

    def failure(self, case: Case) -> Case | None:
        """The case with the function's answer and its fault, if it has one."""
        case = replace(case, method=getattr(self._function, "__name__", "user"))
        H, steps = read_metric(case.metric).claiming(self._accuracy), list[Any]()
        watching = {"observer": lambda step: steps.append(deepcopy(step))} if self._observed else {}
        metric = case.metric
        if holds_matrix(metric):
            metric = pnkhb.MatrixMetric(getattr(metric, "matrix", metric))
        try:
            vectors = (part.copy() for part in (case.y, case.lower, case.upper))
            found = self._function(metric, *vectors, **watching)
            z = vector(getattr(found, "x", found), "the answer", case.y.size, finite=False)
            if not all(isinstance(step, pnkhb.InteriorStep) for step in steps):
                raise ValueError("the observer must be given an InteriorStep")
        except Exception as error:
            self._trace = None
            return replace(case, answer=None, note=f"{type(error).__name__}: {error}")
        with np.errstate(all="ignore"):
            answer, inner, trace = self._judge(H, case, z, steps)
        if fault := [f for f in (*inner, answer) if f.verdict is Verdict.FAIL]:
            self._trace = trace
            return replace(case, answer=z, note=str(fault[0]))
        self._counts.update(confirmed=bool(answer), undecided=not answer, inner=bool(steps))
        self._counts.update(unsure=not all(inner))
        return None

    def _judge(
        self, H: Operator, case: Case, z: Array, steps: list[Any]
    ) -> tuple[Finding, list[Finding], InteriorTrace | None]:
        y, box = case.y, (case.lower, case.upper)
        delta, inside = H.allowance(y, z), np.clip(z, *box)
        answer = judge("feasible", norm(z - inside), delta) and check_projection(
            H, y, *box, inside, referee=self._referee, accuracy=delta
        )
        if not steps:
            return answer, [], None
        inner, trace = check_interior_run(Quadratic(H, y, box), steps)
        if answer and all(inner):
            inner.append(check_gap(H, y, inside, steps, delta))
        return answer, inner, trace

    def report(self, case: Case | None, other_kinds: Sequence[str]) -> ProjectorReport:
        counts = self._counts
        unchecked = {f"{kind} metrics": "they were not among metrics" for kind in other_kinds}
        if counts["undecided"]:
            unchecked[f"{counts['undecided']} answers"] = "the referee could not decide"
        if not self._observed:
            unchecked["inner iterations"] = NO_OBSERVER
        elif not counts["inner"] and case is None:
            unchecked["inner iterations"] = "the function reported none to its observer"
        elif counts["unsure"]:
            unchecked[f"the directions on {counts['unsure']} problems"] = "too ill-conditioned"
        return ProjectorReport(
            case=case,
            interior=self._trace if case is not None else None,
            confirmed=counts["confirmed"],
            undecided=counts["undecided"],
            unchecked=unchecked,
        )
