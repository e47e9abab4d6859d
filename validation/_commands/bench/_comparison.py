"""Comparisons of two solvers that stay honest about runs that did not finish."""

import math
from collections.abc import Mapping
from statistics import geometric_mean

from validation._commands.bench._report import MISSING, Plot, number, profiles
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import label

Runs = Mapping[str, Record]
"""One solver's records, by problem."""


def solved(record: Record) -> bool:
    return record["outcome"] == "solved"


def capped(record: Record) -> bool:
    return record["outcome"].endswith(" cap")


def mean_ratio(peer: Runs, ours: Runs, measure: str) -> tuple[str, int]:
    """The geometric mean of the peer's cost over ours, and the number of problems in it.

    A capped run enters at what it had spent, which makes the mean a bound. A problem that neither
    solved, or on which one gave up, has no ratio.
    """
    pairs = [
        pair
        for pair in ((peer[name], ours[name]) for name in ours if name in peer)
        if any(map(solved, pair)) and all(solved(run) or capped(run) for run in pair)
    ]
    if not pairs:
        return MISSING, 0
    mean = geometric_mean(max(a[measure], 1e-9) / max(b[measure], 1e-9) for a, b in pairs)
    too_low, too_high = (any(map(capped, side)) for side in zip(*pairs, strict=True))
    sign = "≈ " if too_low and too_high else "≥ " if too_low else "≤ " if too_high else ""
    return f"{sign}{number(mean)}×", len(pairs)


def ratio(peer: Record | None, ours: Record | None, measure: str) -> str:
    """The peer's cost over ours on one problem, by the rules of the mean."""
    return mean_ratio({"": peer}, {"": ours}, measure)[0] if peer and ours else MISSING


def better(first: Runs, second: Runs, measure: str) -> Runs:
    """For each problem that both have run, the cheaper run that solved it.

    Failing that it is a capped run, whose cost is a bound, before one that gave up.
    """
    return {
        name: min(
            first[name],
            second[name],
            key=lambda run: (not solved(run), not capped(run), run[measure]),
        )
        for name in first
        if name in second
    }


def losses(peer: Runs, ours: Runs, measure: str) -> str:
    """The problems that the peer solved and we did not, or solved at a lower cost."""
    lost = []
    for name, run in ours.items():
        if name not in peer or not solved(peer[name]):
            continue
        if not solved(run):
            lost.append(f"{name} (unsolved)")
        elif run[measure] > peer[name][measure]:
            lost.append(f"{name} ({number(run[measure] / max(peer[name][measure], 1e-9))}×)")
    return ", ".join(lost) or "none"


def performance_profiles(results: Results, measures: Mapping[str, str]) -> Plot:
    """Profiles over the problems that every solver has run. `measures` maps titles to fields."""
    shared = sorted(set.intersection(*(set(runs) for runs in results.values())))
    return profiles(
        {
            f"{title} on {len(shared)} problems": {
                label(solver): [runs[p][field] if solved(runs[p]) else math.inf for p in shared]
                for solver, runs in results.items()
            }
            for title, field in measures.items()
        }
    )
