"""Measure what rounding can do to a run, by repeating it with errors in its last digits.

Another processor or BLAS changes the last digits of f, its derivatives and the solver's own sums.
How fast a run amplifies that depends on the problem, so no fixed allowance suits every run.
"""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse import issparse

from validation._commands.regress.record import Record, Rounding

DECISIONS = ("nfev", "njev", "nhev", "rank", "held")
"""Counts that change only where a run takes another branch."""
_FUNCTIONS = ("fun", "jac", "hess", "hessp")
_APART = 1e-3
"""Repeats have parted once their gradients differ by this share, whatever they decide."""


@dataclass(frozen=True)
class Jitter:
    """Relative errors of up to `size` machine epsilons, which depend only on the values."""

    size: float
    seed: int

    def __call__(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return type(value)(map(self, value)) if type(value) in (tuple, list) else value
        if isinstance(value, float | np.floating):
            return self(np.array(value))[()]
        if type(value) is not np.ndarray or value.dtype.kind != "f":
            return value
        size = self.size * np.finfo(value.dtype).eps
        if value.dtype == float and _is_single(value):
            size = min(self.size, 2) * np.finfo(np.float32).eps
        rng = np.random.default_rng([self.seed, zlib.crc32(value.tobytes())])
        with np.errstate(all="ignore"):
            return np.asarray(value * (1 + size * rng.uniform(-1, 1, value.shape)), value.dtype)

    def around(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """`minimize`'s arguments, with these errors in what each function takes and returns."""
        limits = _limits(arguments.get("bounds"))
        given = [name for name in (*_FUNCTIONS, "precond") if callable(arguments.get(name))]
        return {**arguments} | {
            name: _Jittered(arguments[name], name, self, *limits) for name in given
        }


SLIGHT = tuple(Jitter(size, seed) for seed, size in enumerate((2, 2, 8, 8)))
"""As large as the differences between BLAS kernels."""
STRONG = (Jitter(256, 4), Jitter(256, 5))
"""Far larger, so that a decision which these leave alone is safe from real rounding."""


class Case(Protocol):
    def measure(self, jitter: Jitter | None = None) -> Record: ...


def with_rounding(record: Record, case: Case) -> Record:
    """`record` of `case`, with the spread of its repeats."""
    repeats = [case.measure(jitter) for jitter in (*SLIGHT, *STRONG)]
    steps = min(_together(record, repeat) for repeat in repeats)
    whole = all(_length(run) == steps for run in [record, *repeats]) and all(
        (run["status"], run["counts"].get("nfev"))
        == (record["status"], record["counts"].get("nfev"))
        for run in repeats
    )
    # Strong errors are noise that a solver may rightly stall on, which says nothing of rounding.
    ends = repeats[: len(SLIGHT)]
    ends += [run for run in repeats[len(SLIGHT) :] if run["status"] == record["status"]]
    rounding: Rounding = {
        "steps": steps,
        "whole": whole,
        "statuses": sorted({run["status"] for run in [record, *ends]}),
        "counts": {
            key: _spread(count, [run["counts"][key] for run in ends])
            for key, count in record["counts"].items()
        },
        "final": {
            key: _spread(value, [run["final"][key] for run in ends])
            for key, value in record["final"].items()
        },
        "history": {
            key: [
                _spread(series[k], [run["history"][key][k] for run in repeats])
                for k in range(steps)
            ]
            for key, series in record["history"].items()
            if key not in DECISIONS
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
        if any(ours[key][k] != theirs[key][k] for key in DECISIONS if key in ours):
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


@dataclass(frozen=True)
class _Jittered:
    """Errors in x too, since they show the cancellation inside a function that its value hides."""

    __wrapped__: Callable[..., Any]
    name: str
    jitter: Jitter
    lower: Any
    upper: Any

    def __call__(self, x: Any, *args: Any) -> Any:
        if type(x) is np.ndarray and x.dtype == float:
            moved = self.jitter(x) if not _is_single(x) else x
            inside = (np.minimum(x, moved) > self.lower) & (np.maximum(x, moved) < self.upper)
            x = np.where(inside, moved, x)
        value = self.__wrapped__(x, *args)
        if self.name == "hess" and (issparse(value) or isinstance(value, np.ndarray)):
            return value * float(self.jitter(1 + 1e-15))  # One factor keeps it symmetric.
        return value if self.name == "precond" else self.jitter(value)


def _is_single(value: Any) -> bool:
    """Whether doubles hold the results of single precision, as opposed to round numbers."""
    with np.errstate(all="ignore"):
        fraction = np.frexp(value)[0] * 2**20
        return bool((value.astype(np.float32) == value).all() and (fraction % 1).any())


def _limits(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return -np.inf, np.inf
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
    lower, upper = (
        np.ravel([np.nan if entry is None else np.ravel(entry)[0] for entry in side]).astype(float)
        if isinstance(side, tuple)
        else np.ravel(side).astype(float)
        for side in sides
    )
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
