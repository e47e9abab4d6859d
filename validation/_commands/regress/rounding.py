"""Measure what rounding can do to a run, by repeating it with errors in its last digits.

Another processor or BLAS changes the last digits of f, its derivatives and the solver's own sums.
How fast a run amplifies that depends on the problem, so no fixed allowance suits every run.
"""

import math
from collections.abc import Sequence
from typing import Protocol

from validation._commands.regress.jitter import Jitter
from validation._commands.regress.record import Record, Rounding

_DECISIONS = ("nfev", "njev", "nhev", "rank", "held")
"""Counts that change only where a run takes another branch."""
_APART = 1e-3
"""Repeats have parted once their gradients differ by this share, whatever they decide."""
_SLIGHT = tuple(Jitter(size, seed) for seed, size in enumerate((2, 2, 8, 8)))
"""As large as the differences between BLAS kernels."""
_STRONG = (Jitter(256, 4), Jitter(256, 5))
"""Far larger, so that a decision which these leave alone is safe from real rounding."""


class Case(Protocol):
    def measure(self, jitter: Jitter | None = None) -> Record: ...


def with_rounding(record: Record, case: Case) -> Record:
    """`record` of `case`, with the spread of its repeats."""
    repeats = [case.measure(jitter) for jitter in (*_SLIGHT, *_STRONG)]
    steps = min(_together(record, repeat) for repeat in repeats)
    whole = all(_length(run) == steps for run in [record, *repeats]) and all(
        (run["status"], run["counts"].get("nfev"))
        == (record["status"], record["counts"].get("nfev"))
        for run in repeats
    )
    rounding: Rounding = {
        "steps": steps,
        "whole": whole,
        "statuses": sorted({run["status"] for run in [record, *repeats]}),
        "counts": {
            key: _spread(count, [run["counts"][key] for run in repeats])
            for key, count in record["counts"].items()
        },
        "final": {
            key: _spread(value, [run["final"][key] for run in repeats])
            for key, value in record["final"].items()
        },
        "history": {
            key: [
                _spread(series[k], [run["history"][key][k] for run in repeats])
                for k in range(steps)
            ]
            for key, series in record["history"].items()
            if key not in _DECISIONS
        },
    }
    return {**record, "rounding": rounding}


def _length(record: Record) -> int:
    return min(map(len, record["history"].values()), default=0)


def _together(record: Record, repeat: Record) -> int:
    """For how many entries of their histories two runs go the same way."""
    ours, theirs = record["history"], repeat["history"]
    length = min(_length(record), _length(repeat))
    for k in range(length):
        if any(ours[key][k] != theirs[key][k] for key in _DECISIONS if key in ours):
            return k
        if k and "optimality" in ours:
            apart = abs(ours["optimality"][k] - theirs["optimality"][k])
            if apart > _APART * max(ours["optimality"][k - 1 : k + 1]):
                return k
    return length


def _spread(value: float, repeats: Sequence[float]) -> float:
    """The largest distance from `value`, to two digits."""
    others = [v for v in repeats if v != value and not (math.isnan(v) and math.isnan(value))]
    distances = [abs(other - value) for other in others]
    return (
        math.inf if any(map(math.isnan, distances)) else float(f"{max(distances, default=0):.2g}")
    )
