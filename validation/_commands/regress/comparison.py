"""What moved between two records of a run, beyond what rounding explains.

A run is compared step by step for as long as its repeats with other rounding stayed together, and
then by its end. A record without such repeats gets fixed allowances, tight for its first steps.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from validation._commands.regress.jitter import Jitter
from validation._commands.regress.record import Record, Rounding
from validation._commands.regress.rounding import Case

EARLY = 8
"""Without measured rounding, iterations up to this one are compared tightly."""


class Slack(NamedTuple):
    """A value may move by `relative` times the stored one, plus `absolute`."""

    relative: float = 0.0
    absolute: float = 0.0

    def plus(self, absolute: float) -> "Slack":
        return Slack(self.relative, self.absolute + absolute)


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
    "x": Slack(1e-4),
    "multipliers": Slack(1e-4, 1e-6),
}
_MEASURED = _EARLY | {"fun": Slack(1e-11), "optimality": Slack(1e-7, 1e-14)}
_MEASURED_FINAL = _FINAL | {
    "fun": Slack(1e-11),
    "x": Slack(1e-9),
    "multipliers": Slack(1e-7, 1e-14),
}
_MARGIN, _COUNT_MARGIN = 10, 2
"""A value, and a count, may move by this many times the spread of a few repeats."""
_SECOND_CHANCES = tuple(Jitter(2, seed) for seed in range(10, 16))
_SINCE_VERSION_2 = {"x", "multipliers"}


def differences(stored: Record, found: Record, case: Case) -> list[str]:
    """As `compare`, but empty if a repeat of `case` with slight errors gives the stored run.

    A decision on a knife's edge can fall the same way in all stored repeats, and the other way on
    another machine. A real change is not undone by rounding.
    """
    changes = compare(stored, found)
    if changes and any(not compare(stored, case.measure(jitter)) for jitter in _SECOND_CHANCES):
        return []
    return changes


def compare(stored: Record, found: Record) -> list[str]:
    """One line for each quantity that moved, in either direction. The earliest comes first."""
    steps = sorted(_step_changes(stored, found), key=lambda change: change[0])
    return [line for _, line in steps] + list(_end_changes(stored, found))


def _step_changes(stored: Record, found: Record) -> Iterator[tuple[int, str]]:
    """For each quantity the first iteration that moved: all later ones follow from it."""
    rounding, lengths = stored.get("rounding"), (0, 0)
    for key in _shared(stored["history"], found["history"]):
        before, now = stored["history"][key], found["history"][key]
        lengths = lengths if len(before) == len(now) else (len(before), len(now))
        for iteration, (old, new) in enumerate(zip(before, now, strict=False)):
            slack = _step_slack(key, iteration, rounding)
            if slack is not None and (change := _change(old, new, slack)):
                yield iteration, f"{key}, first at iteration {iteration}: {change}"
                break
    compared = EARLY + 1 if rounding is None else rounding["steps"] + rounding["whole"]
    if lengths[0] != lengths[1] and min(lengths) < compared:
        only = "the baseline" if lengths[0] > lengths[1] else "this run"
        yield min(lengths), f"iteration {min(lengths)} is only in {only}"


def _step_slack(key: str, iteration: int, rounding: Rounding | None) -> Slack | None:
    if rounding is None:
        return _EARLY.get(key, _EXACT) if iteration <= EARLY else _LATE.get(key)
    if iteration >= rounding["steps"]:
        return None
    # The step before counts too, in case the repeats happened to cross at this one.
    spread = max(rounding["history"].get(key, [])[max(iteration - 1, 0) : iteration + 1], default=0)
    margin = _COUNT_MARGIN if key == "projection_iterations" else _MARGIN
    return _MEASURED.get(key, _EXACT).plus(margin * spread)


def _end_changes(stored: Record, found: Record) -> Iterator[str]:
    rounding = stored.get("rounding")
    whole = rounding is not None and rounding["whole"]
    if found["status"] not in [stored["status"], *(rounding["statuses"] if rounding else [])]:
        yield f"status: {stored['status']!a} → {found['status']!a}"
    for part in ("history", "final", "counts"):
        for key in sorted(stored[part].keys() ^ found[part].keys()):
            if rounding or key not in _SINCE_VERSION_2:
                yield f"{key!a} is in the {part} of only one record"
    for key in _shared(stored["final"], found["final"]):
        spread = rounding["final"].get(key, 0) if rounding else 0
        slack = (_MEASURED_FINAL if whole else _FINAL)[key].plus(_MARGIN * spread)
        if change := _change(stored["final"][key], found["final"][key], slack):
            yield f"final {key}: {change}"
    for key in _shared(stored["counts"], found["counts"]):
        spread = rounding["counts"].get(key, 0) if rounding else 0
        slack = _EXACT if whole and key != "projection_iterations" else _COUNTS
        slack = slack.plus(_COUNT_MARGIN * spread)
        if change := _change(stored["counts"][key], found["counts"][key], slack):
            yield f"total {key}: {change}"


def _shared(stored: Mapping[str, object], found: Mapping[str, object]) -> list[str]:
    return [key for key in found if key in stored]


def _change(old: float, new: float, slack: Slack) -> str | None:
    if old == new or (math.isnan(old) and math.isnan(new)) or slack.absolute == math.inf:
        return None
    allowed = slack.relative * abs(old) + slack.absolute if math.isfinite(old) else 0
    if abs(new - old) <= allowed:
        return None
    share = f", {100 * (new - old) / abs(old):+.2g}%" if abs(new - old) < abs(old) else ""
    return f"{old:.12g} → {new:.12g} ({new - old:+.3g}{share}; allowed ±{allowed:.2g})"
