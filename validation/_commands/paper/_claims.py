"""Each quantitative claim in the paper, held against the saved runs by a fixed rule.

A figure is reproduced if ours is within a factor of two of it. A claim that one method beats
another by some factor needs at least half that factor, and a plain "better" needs any margin.
A claim about several methods is reproduced "partly" if it holds for some of them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from validation._commands.paper._results import Record, Runs

_PNCG = ("pncg-boundary", "pncg-augmented")
_PNKHB = ("pnkhb", "pnkhb-boundary", "pnkhb-augmented")
_FIVE = _PNCG + _PNKHB

# The paper's run-time table, in the order of _FIVE or _PNKHB.
_SECONDS = {
    "resistivity": (192.4, 195.9, 195.1, 184.0, 185.3),
    "multinomial": (792.0, 796.5, 814.4, 802.3, 791.0),
    "ct": (47.3, 46.7, 138.5, 83.0, 78.5),
}
_IPM_SECONDS = {
    "resistivity": (4.8, 0.9, 0.9),
    "multinomial": (13.6, 9.98, 11.23),
    "ct": (93.1, 33.6, 33.1),
}
_PROJECTIONS = {
    "resistivity": (31, 27, 24, 20, 20),
    "multinomial": (31, 32, 29, 30, 30),
    "ct": (24, 25, 34, 22, 18),
}
_IPM_ITERATIONS = {"resistivity": (79, 46, 49), "multinomial": (17, 17, 18), "ct": (201, 164, 190)}
_STEP_SIZES = {
    "resistivity": (0.8, 0.82, 0.19, 1, 1),
    "multinomial": (0.019, 0.0094, 0.15, 0.05, 0.075),
    "ct": (1, 1, 3.9e-4, 1, 1),
}

RULE = (
    "Three figures are PNKH-B with no, the boundary and the augmented index; five start with the "
    "two PNCG methods. A gain is the better PNCG's value over PNKH-B's. A figure is reproduced "
    "within a factor of two, a stated gain by half of it, and a plain “lower” by any margin. "
    "“Partly” means for some of the methods."
)


class Claim(NamedTuple):
    statement: str
    theirs: str
    ours: str
    reproduced: str


def claims(experiment: str, runs: Runs) -> list[Claim]:
    """Empty until all five of the paper's methods have run."""
    if not runs.keys() >= set(_FIVE):
        return []
    prose = {"resistivity": _resistivity, "multinomial": _multinomial, "ct": _ct}[experiment]
    return [*prose(runs), *_table(experiment, runs)]


def error(record: Record, when: str) -> float:
    """Root-mean-square distance of the "early" or "final" model from the truth."""
    images = record["images"]
    return float(np.sqrt(np.mean(np.subtract(images[when], images["truth"]) ** 2)))


def _resistivity(runs: Runs) -> Iterator[Claim]:
    yield _gain("Gain in f at step 2", runs, _at("fun", 2), 10)
    yield _gain("Gain in projected gradient at step 2", runs, _at("gradient", 2), 10)
    yield _gain(
        "Gain in model error at step 3 (no and augmented index)",
        runs,
        lambda record: error(record, "early"),
        methods=("pnkhb", "pnkhb-augmented"),
    )
    yield _gain("Gain in final f", runs, _at("fun", 20))
    rough = np.array([_roughness(runs[method]) for method in _FIVE])
    yield Claim(
        "PNCG, boundary ends roughest (RMS jump between cells)",
        "by eye",
        _join(rough),
        _verdict([rough.argmax() == 0]),
    )
    counts = [runs[method]["projections"]["count"] for method in _FIVE]
    yield Claim(
        "PNKH-B needs fewer trials than PNCG",
        "24, 20, 20 against 27",
        f"{_join(counts[2:])} against {min(counts[:2])}",
        _verdict([count < min(counts[:2]) for count in counts[2:]]),
    )


def _multinomial(runs: Runs) -> Iterator[Claim]:
    yield _gain("Gain in f at step 2", runs, _at("fun", 2))
    yield _gain("Gain in final f", runs, _at("fun", 20))
    yield _gain("Gain in final projected gradient", runs, _at("gradient", 20))
    yield _gain("Gain in final training error", runs, lambda r: 1 - r["accuracy"]["train"][-1])
    errors = np.array([100 * (1 - runs[method]["accuracy"]["held_out"][-1]) for method in _FIVE])
    yield Claim(
        "Held-out errors are comparable (within a point), %",
        "comparable",
        _join(errors),
        _verdict([np.ptp(errors) <= 1]),
    )


def _ct(runs: Runs) -> Iterator[Claim]:
    yield _gain("Gain in f at step 2", runs, _at("fun", 2), 60)
    yield _gain("Gain in image error at step 2", runs, lambda record: error(record, "early"))
    errors = np.array([error(runs[method], "final") for method in _FIVE])
    yield Claim(
        "Final image errors are comparable (within 10%)",
        "comparable",
        _join(errors),
        _verdict([errors.max() <= 1.1 * errors.min()]),
    )
    norms = [runs[method]["curves"]["gradient"] for method in _PNKHB[1:]]
    falls = np.array([norm[-1] / norm[0] for norm in norms])
    yield Claim(
        "Final projected gradient, boundary and augmented index (ours over its first value)",
        "1e-07, 1e-11",
        _join(falls),
        _verdict(falls <= 2 * np.array([1e-7, 1e-11])),
    )
    steps = len(runs["pnkhb"]["curves"]["fun"]) - 1
    broke = steps < 20 and runs["pnkhb"]["stop"] != "converged"
    yield Claim(
        "With no index, the line search breaks down",
        "at step 18",
        f"at step {steps + 1}" if broke else "it does not",
        _verdict([broke and steps + 1 >= 9]),
    )


def _table(experiment: str, runs: Runs) -> Iterator[Claim]:
    def ours(key: str, methods: Sequence[str]) -> np.ndarray:
        return np.array([runs[method]["projections"][key] for method in methods])

    theirs = np.array(_SECONDS[experiment])
    seconds = np.array([runs[method]["cpu_seconds"] for method in _FIVE])
    yield _figures(
        "Run time over PNCG's mean",
        theirs[2:] / theirs[:2].mean(),
        seconds[2:] / seconds[:2].mean(),
    )
    shares = 100 * np.array(_IPM_SECONDS[experiment]) / theirs[2:]
    yield _figures("Interior-point share of the time, %", shares, 100 * ours("share", _PNKHB))
    yield _figures("Projections", _PROJECTIONS[experiment], ours("count", _FIVE))
    iterations = ours("iterations", _PNKHB)
    yield _figures("Mean interior-point iterations", _IPM_ITERATIONS[experiment], iterations)
    yield _figures("Final step size", _STEP_SIZES[experiment], ours("step_size", _FIVE))


def _at(curve: str, step: int) -> Callable[[Record], float]:
    """A run that ended earlier stays at its last value."""
    return lambda record: record["curves"][curve][: step + 1][-1]


def _roughness(record: Record) -> float:
    model = np.reshape(record["images"]["final"], record["images"]["shape"], order="F")
    return float(np.sqrt(np.mean([np.mean(np.diff(model, axis=axis) ** 2) for axis in range(3)])))


def _gain(
    statement: str,
    runs: Runs,
    value: Callable[[Record], float],
    factor: float | None = None,
    methods: Sequence[str] = _PNKHB,
) -> Claim:
    baseline = min(value(runs[method]) for method in _PNCG)
    with np.errstate(divide="ignore", invalid="ignore"):
        gains = baseline / np.array([value(runs[method]) for method in methods])
    theirs, held = (f"{factor:g}", gains >= factor / 2) if factor else ("above 1", gains > 1)
    return Claim(statement, theirs, _join(gains), _verdict(held))


def _figures(statement: str, theirs: Sequence[float] | np.ndarray, ours: np.ndarray) -> Claim:
    ratios = ours / theirs
    return Claim(statement, _join(theirs), _join(ours), _verdict((ratios >= 0.5) & (ratios <= 2)))


def _join(values: Sequence[float] | np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _verdict(held: Sequence[object] | np.ndarray) -> str:
    return "yes" if all(held) else "partly" if any(held) else "no"
