"""What moved between two records of a run, beyond what rounding explains.

An iteration amplifies rounding, which differs between BLAS kernels. So the early iterations, where
it is still tiny, are compared tightly, and the rest of the run loosely.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from validation._commands.regress.baseline import Record

EARLY = 8
"""Iterations up to this one are compared tightly."""


class Slack(NamedTuple):
    """A value may move by `relative` times the stored one, plus `absolute`."""

    relative: float = 0.0
    absolute: float = 0.0


_EXACT = Slack()
_EARLY = {
    "fun": Slack(1e-9),
    "optimality": Slack(1e-5, 1e-11),
    "residual": Slack(1e-5, 1e-9),
    "gap": Slack(1e-6),
    "step_size": Slack(1e-6),
    "projection_iterations": Slack(absolute=1),
}
"""Every other quantity in a history is a count, and is compared exactly."""
_LATE = {"fun": Slack(1e-5)}
_COUNTS = Slack(0.1, 2)
_FINAL = {
    "fun": Slack(1e-8),
    "optimality": Slack(1e-2, 1e-6),
    "distance": Slack(1e-9),
    "residual": Slack(absolute=1e-11),
}


def compare(stored: Record, found: Record) -> list[str]:
    """One line for each quantity that moved, in either direction."""
    return list(_changes(stored, found))


def _changes(stored: Record, found: Record) -> Iterator[str]:
    if stored["status"] != found["status"]:
        yield f"status: {stored['status']!a} → {found['status']!a}"
    for part in ("history", "final", "counts"):
        for key in sorted(stored[part].keys() ^ found[part].keys()):
            yield f"{key!a} is in the {part} of only one record"
    for key in _shared(stored["history"], found["history"]):
        yield from _history_changes(key, stored["history"][key], found["history"][key])
    for key in _shared(stored["final"], found["final"]):
        if change := _change(stored["final"][key], found["final"][key], _FINAL[key]):
            yield f"final {key}: {change}"
    for key in _shared(stored["counts"], found["counts"]):
        if change := _change(stored["counts"][key], found["counts"][key], _COUNTS):
            yield f"total {key}: {change}"


def _shared(stored: Mapping[str, object], found: Mapping[str, object]) -> list[str]:
    return [key for key in found if key in stored]


def _history_changes(key: str, stored: list[float], found: list[float]) -> Iterator[str]:
    """The first iteration that moved: all later ones follow from it."""
    for iteration, (old, new) in enumerate(zip(stored, found, strict=False)):
        slack = _EARLY.get(key, _EXACT) if iteration <= EARLY else _LATE.get(key)
        if slack is not None and (change := _change(old, new, slack)):
            yield f"{key}, first at iteration {iteration}: {change}"
            return
    if len(stored) != len(found) and min(len(stored), len(found)) <= EARLY:
        yield f"{key}: {len(stored)} → {len(found)} entries"


def _change(old: float, new: float, slack: Slack) -> str | None:
    if old == new or (math.isnan(old) and math.isnan(new)):
        return None
    allowed = slack.relative * abs(old) + slack.absolute if math.isfinite(old) else 0
    if abs(new - old) <= allowed:
        return None
    share = f", {100 * (new - old) / abs(old):+.2g}%" if abs(new - old) < abs(old) else ""
    return f"{old:.12g} → {new:.12g} ({new - old:+.3g}{share}; allowed ±{allowed:.2g})"
