"""What was found out about an answer, as numbers and in plain words."""

import math
import textwrap
from dataclasses import dataclass

import numpy as np

from oracles import _html
from oracles._finding import Finding, Verdict, worst
from oracles._inputs.reductions import Array
from oracles._report import list_unchecked

_NAMED = 3
"""Variables that a sentence names."""


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Judgement:
    """`check_solution`'s report. It is true only for a pass, and `print` gives it in words.

    A figure that could not be measured is NaN, and an array None.
    """

    findings: tuple[Finding, ...]
    x: Array
    """The point judged: the answer, moved into the box if it was outside."""
    infeasibility: float
    """The answer's largest violation of a bound."""
    fun: float = math.nan
    gradient: Array | None = None
    optimality: float = math.nan
    """‖x − clip(x − g)‖∞."""
    active: Array | None = None
    """−1 on a lower bound, 1 on an upper one and 0 if free. Within `xtol` of a bound that the
    minimiser touches counts as on it, as an interior-point method leaves its answer."""
    lower_multipliers: Array | None = None
    upper_multipliers: Array | None = None
    stationarity: float = math.nan
    """‖g − lower_multipliers + upper_multipliers‖∞."""
    complementarity: float = math.nan
    """The largest product of a multiplier and the distance to its bound."""
    least_curvature: float = math.nan
    """The Hessian's least eigenvalue on the free variables; infinite if none is free."""
    largest_curvature: float = math.nan
    curvature_settled: bool = False
    """Otherwise Lanczos had not converged, and `least_curvature` is only an upper bound."""
    flat_directions: tuple[Array, ...] = ()
    """Up to five unit vectors along which the curvature is below a millionth of the largest."""
    negative_direction: Array | None = None
    """A unit vector along which f clearly curves downwards."""
    minimiser: Array | None = None
    """Where Newton's method leads from x."""
    located: bool = False
    """It got to a minimiser. Otherwise `distance` and `gain` are only as far as it got."""
    distance: float = math.nan
    """‖minimiser − answer‖₂."""
    gain: float = math.nan
    """f(x) − f(minimiser)."""
    gap_bound: float | None = None
    """With `convex`, a bound on f(x) − min f; infinite where the box allows none."""
    calls: int = 0
    """Values, gradients and Hessian products used, apart from the test of the derivatives."""
    notes: tuple[str, ...] = ()

    @property
    def verdict(self) -> Verdict:
        return worst(self.findings).verdict

    @property
    def ok(self) -> bool:
        return self.verdict is Verdict.PASS

    @property
    def problems(self) -> tuple[Finding, ...]:
        """The findings that failed or were inconclusive. Each `detail` says why."""
        return tuple(finding for finding in self.findings if not finding)

    @property
    def unchecked(self) -> dict[str, str]:
        """What was not checked, and why."""
        left = {}
        if math.isnan(self.least_curvature):
            left["the curvature"] = "it could not be measured at x"
        elif not self.curvature_settled:
            left["the least curvature"] = "only an upper bound on it was found"
        if not any(finding.check == "stationarity" for finding in self.findings):
            left["the size of the gradient"] = "no gtol was given, or none could be applied"
        if self.gap_bound in (None, math.inf):
            left["points far from x"] = "that takes convex=True and a closed box"
        return left

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<Judgement: {self.verdict.upper()}; distance {self.distance:.2g}>"

    def __str__(self) -> str:
        lines = [
            textwrap.fill(text, 100, initial_indent=f"{title:17}", subsequent_indent=" " * 17)
            for title, text in self._parts()
        ]
        closing = [*self.notes, f"Verdict: {self._summary()}."]
        lines += ["", *list_unchecked(self.unchecked)]
        return "\n".join([*lines, *(textwrap.fill(text, 100) for text in closing)])

    def _repr_html_(self) -> str:
        unchecked = _html.preformatted("\n".join(list_unchecked(self.unchecked)))
        notes = map(_html.paragraph, self.notes)
        return _html.card(
            self.verdict, self._summary(), _html.table(self._parts()), unchecked, *notes
        )

    def _summary(self) -> str:
        reasons = dict.fromkeys(f.detail for f in self.problems if f.verdict is self.verdict)
        summary = "; ".join(reasons) or "x is a local minimiser, to within the tolerances"
        return f"{self.verdict.upper()}; {summary}"

    def _parts(self) -> list[tuple[str, str]]:
        parts = {
            "Feasibility": self._feasibility(),
            "Value": "" if math.isnan(self.fun) else f"f = {self.fun:.12g}.",
            "KKT residuals": self._residuals(),
            "Multipliers": self._multipliers(),
            "Curvature": self._curvature(),
            "Flat directions": self._flat(),
            "Distance": self._distance(),
            "Left to gain": self._gain(),
        }
        return [(title, text) for title, text in parts.items() if text]

    def _feasibility(self) -> str:
        if math.isnan(self.infeasibility):
            return ""
        if not self.infeasibility:
            return "x is inside the box."
        return f"x is outside the box by {self.infeasibility:.2g}, and was moved into it."

    def _residuals(self) -> str:
        if math.isnan(self.optimality):
            return ""
        return (
            f"The projected gradient is {self.optimality:.2g}, stationarity "
            f"{self.stationarity:.2g} and complementarity {self.complementarity:.2g}."
        )

    def _multipliers(self) -> str:
        if self.active is None or self.lower_multipliers is None or self.upper_multipliers is None:
            return ""
        if not self.active.any():
            return "No variable is on a bound."
        sizes = np.maximum(self.lower_multipliers, self.upper_multipliers)
        counts = [np.count_nonzero(self.active == side) for side in (-1, 1, 0)]
        text = "On a lower bound: {:,}; on an upper bound: {:,}; free: {:,}.".format(*counts)
        if sizes.any():
            i = sizes.argmax()
            text += f" The largest multiplier is {sizes[i]:.3g}, on x[{i}]: f would fall at that"
            text += " rate if its bound were eased."
        if idle := np.count_nonzero((self.active != 0) & (sizes == 0)):
            text += f" Bounds with a multiplier of 0: {idle:,}."
        return text

    def _curvature(self) -> str:
        if math.isnan(self.least_curvature):
            return ""
        if self.least_curvature == math.inf:
            return "No variable is free."
        least = f"{'' if self.curvature_settled else 'at most '}{self.least_curvature:.3g}"
        text = f"The least curvature on the free variables is {least}, and the largest in size "
        text += f"{self.largest_curvature:.3g}."
        if self.negative_direction is not None:
            text += f" f curves downwards along {_name(self.negative_direction)}."
        elif self.least_curvature < 0:
            text += " The least is too small, next to the largest, for its sign to mean anything."
        return text

    def _flat(self) -> str:
        if not math.isfinite(self.least_curvature):
            return ""
        if not self.flat_directions:
            return "None." if self.curvature_settled else "None was found."
        names = "; along ".join(map(_name, self.flat_directions))
        return f"f is nearly flat along {names}. A small gradient says little about x there."

    def _distance(self) -> str:
        if self.minimiser is None:
            return ""
        if self.located:
            text = f"The nearby minimiser is about {self.distance:.2g} away."
        else:
            text = f"No minimiser was reached. The lowest point found is {self.distance:.2g} away."
        if (move := np.abs(self.minimiser - self.x)).any():
            i = move.argmax()
            text += f" x[{i}] moves most, from {self.x[i]:.8g} to {self.minimiser[i]:.8g}."
        return text

    def _gain(self) -> str:
        if math.isnan(self.gain):
            return ""
        text = f"f can fall by {'about' if self.located else 'at least'} {self.gain:.2g}."
        if self.gap_bound is None:
            return text
        if self.gap_bound == math.inf:
            return f"{text} Convexity gives no bound, since the box is open on a downhill side."
        return f"{text} As f is convex, no point of the box is lower by over {self.gap_bound:.3g}."


def _name(direction: Array) -> str:
    """A unit vector by its largest entries."""
    order = np.argsort(-np.abs(direction), kind="stable")[: _NAMED + 1]
    main = order[np.abs(direction[order]) > 0.05 * abs(direction[order[0]])]
    if main.size == 1:
        return f"x[{main[0]}]"
    weights = direction[main] * np.sign(direction[main[0]])
    terms = [f"{weight:+.2g}*x[{i}]" for weight, i in zip(weights, main, strict=True)][:_NAMED]
    return " ".join(terms).removeprefix("+") + (" and others" if main.size > _NAMED else "")
