"""Two runs of the same tests, side by side: lost tests, and paired calls."""

from collections import defaultdict, deque
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

import numpy as np

from validation._output.markdown import markdown_table

Call = dict[str, Any]

_MOST_LOST = 0.01
_ROUNDING = 100 * float(np.finfo(float).eps)
"""A difference in f below this share is rounding, whatever `ftol` was asked for."""
_TICK = 1e-6
"""A coarse clock may give a short call no time at all."""


@dataclass(frozen=True)
class Comparison:
    passed: list[str]
    """The tests that reach the solver, and pass with L-BFGS-B."""
    lost: dict[str, str]
    """Those of them that do not pass with pnkhb, each with what pytest said."""
    pairs: list[tuple[Call, Call]]
    """L-BFGS-B's call and ours, where one test gave both the same start and first value of f."""

    def __add__(self, other: "Comparison") -> "Comparison":
        return Comparison(
            self.passed + other.passed, self.lost | other.lost, self.pairs + other.pairs
        )

    @property
    def acceptable(self) -> bool:
        return len(self.lost) <= _MOST_LOST * len(self.passed)

    def ratio(self, measure: str, gradient: bool | None = None) -> float:
        """Ours over L-BFGS-B's, in geometric mean."""
        ratios = [
            max(ours[measure], _TICK) / max(theirs[measure], _TICK)
            for theirs, ours in self.pairs
            if gradient in (None, theirs["gradient"])
        ]
        return geometric_mean(ratios) if ratios else np.nan

    def higher(self) -> tuple[int, int]:
        """How often our f is the higher one, beyond `ftol`, and how often L-BFGS-B's is."""
        return (
            sum(_is_higher(ours, theirs) for theirs, ours in self.pairs),
            sum(_is_higher(theirs, ours) for theirs, ours in self.pairs),
        )

    def failed_alone(self) -> tuple[int, int]:
        """How often only we report no success, and how often only L-BFGS-B does."""
        failures = [(bool(ours["status"]), bool(theirs["status"])) for theirs, ours in self.pairs]
        return failures.count((True, False)), failures.count((False, True))


def compare(theirs: dict[str, Any], ours: dict[str, Any]) -> Comparison:
    passed = [name for name, outcome in theirs["tests"].items() if outcome == "passed"]
    outcomes = {name: ours["tests"].get(name, "did not run") for name in passed}
    waiting: dict[tuple[str, str], deque[Call]] = defaultdict(deque)
    for call in ours["calls"]:
        waiting[call["test"], call["problem"]].append(call)
    pairs = []
    for call in theirs["calls"]:
        if same := waiting[call["test"], call["problem"]]:
            pairs.append((call, same.popleft()))
    lost = {name: outcome for name, outcome in outcomes.items() if outcome != "passed"}
    return Comparison(passed, lost, pairs)


def _is_higher(call: Call, other: Call) -> bool:
    if not np.isfinite(call["fun"]):
        return bool(np.isfinite(other["fun"]))
    scale = max(abs(call["fun"]), abs(other["fun"]), 1.0)
    return bool(call["fun"] - other["fun"] > max(call["ftol"], _ROUNDING) * scale)


def describe(comparisons: dict[str, Comparison]) -> str:
    header = [
        *("Library", "Tests", "Lost", "Paired calls", "CPU"),
        *("Evaluations, gradient", "Evaluations, none", "Higher f", "Failed alone"),
    ]
    rows = [
        [
            name,
            *(str(len(part)) for part in (found.passed, found.lost, found.pairs)),
            *(
                "-" if np.isnan(ratio) else f"{ratio:.2f}"
                for ratio in (
                    found.ratio("seconds"),
                    found.ratio("nfev", gradient=True),
                    found.ratio("nfev", gradient=False),
                )
            ),
            *("{} : {}".format(*counts) for counts in (found.higher(), found.failed_alone())),
        ]
        for name, found in comparisons.items()
    ]
    lost = {name: cause for found in comparisons.values() for name, cause in found.lost.items()}
    return "\n".join(
        [
            markdown_table(header, rows),
            "",
            "Tests are those that reach the solver and pass with L-BFGS-B. CPU and evaluations are",
            "pnkhb's over L-BFGS-B's, in geometric mean. Counts are pnkhb : L-BFGS-B.",
            *(f"\nLOST {name}\n     {cause}" for name, cause in lost.items()),
        ]
    )
