"""Each quantitative claim in the paper, held against the saved runs by a fixed rule.

A figure is reproduced if ours is within a factor of two of it. A claim that one method beats
another by some factor needs at least half that factor, and a plain "better" needs any margin.
A claim about several methods is reproduced "partly" if it holds for some of them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from validation._commands.paper._experiments import FIVE, PNCG, PNKHB, Armijo
from validation._commands.paper._results import (
    Outcome,
    Outcomes,
    Record,
    Runs,
    model_error,
    outcome,
)
from validation._commands.paper._sweep import Variant

# The paper's run-time table, in the order of FIVE or PNKHB.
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
    "“Partly” means for some of the methods or seeds. The paper counts the start as iteration 1, "
    "so its second iteration is our first step."
)


class Claim(NamedTuple):
    statement: str
    theirs: str
    ours: str
    reproduced: str
    swept: str = ""
    """The range over the sweep's seeds or variants."""
    equal: str = ""
    """The range over the seeds, where PNCG too has an Armijo constant of 0."""


Swept = Mapping[Variant, Outcomes]


class Gain(NamedTuple):
    """A claim that PNKH-B gets something lower than PNCG does."""

    statement: str
    value: Callable[[Outcome], float]
    factor: float | None = None
    methods: Sequence[str] = PNKHB

    def of(self, outcomes: Outcomes) -> np.ndarray:
        baseline = min(self.value(outcomes[method]) for method in PNCG)
        with np.errstate(divide="ignore", invalid="ignore"):
            return baseline / np.array([self.value(outcomes[method]) for method in self.methods])


def gains(experiment: str, early: int) -> list[Gain]:
    """The claims that the sweep tests too. `early` is the step whose models were kept."""
    in_error = f"Gain in model error after step {early}"
    if experiment == "resistivity":
        return [
            Gain("Gain in f after step 1", _at("fun", 1), 10),
            Gain("Gain in projected gradient after step 1", _at("gradient", 1), 10),
            Gain(f"{in_error} (no and augmented index)", _error, methods=PNKHB[::2]),
        ]
    if experiment == "ct":
        return [Gain("Gain in f after step 1", _at("fun", 1), 60), Gain(in_error, _error)]
    return [
        Gain("Gain in f after step 1", _at("fun", 1)),
        Gain("Gain in f after step 6", _at("fun", 6)),
        Gain("Gain in final f", _at("fun", 20)),
        Gain("Gain in final projected gradient", _at("gradient", 20)),
        Gain("Gain in final training error", _error),
    ]


def claims(experiment: str, runs: Runs, swept: Swept | None = None) -> list[Claim]:
    """Empty until all five of the paper's methods have run."""
    if not runs.keys() >= set(FIVE):
        return []
    main = {method: outcome(runs[method]) for method in FIVE}
    variants = (swept or {}).items()
    others = [each for variant, each in variants if variant.armijo is not Armijo.ZERO]
    equal = [each for variant, each in variants if variant.armijo is Armijo.ZERO]
    # Each seed is the authors' experiment. A stand-in's variants only show the spread.
    judged = others if others and experiment == "multinomial" else [main]
    found = [
        _gain(gain, main, judged)._replace(
            swept=_range([gain.of(each) for each in others]),
            equal=_range([gain.of(each) for each in equal]),
        )
        for gain in gains(experiment, runs["pnkhb"]["early"])
    ]
    if experiment == "multinomial":
        found.append(
            Claim(
                "Held-out errors are comparable (within a point), %",
                "comparable",
                join(_held_out(main)),
                _verdict([np.ptp(_held_out(each)) <= 1 for each in judged]),
                _range([_held_out(each) for each in others]),
                _range([_held_out(each) for each in equal]),
            )
        )
    elif experiment == "resistivity":
        found += [_gain(Gain("Gain in final f", _at("fun", 20)), main, judged), *_resistivity(runs)]
    else:
        found += _ct(runs)
    return [*found, *_table(experiment, runs)]


def _resistivity(runs: Runs) -> Iterator[Claim]:
    rough = np.array([_roughness(runs[method]) for method in FIVE])
    yield Claim(
        "PNCG, boundary ends roughest (RMS jump between cells)",
        "by eye",
        join(rough),
        _verdict([rough.argmax() == 0]),
    )
    counts = [runs[method]["projections"]["count"] for method in FIVE]
    yield Claim(
        "PNKH-B needs fewer trials than PNCG",
        "24, 20, 20 against 27",
        f"{join(counts[2:])} against {min(counts[:2])}",
        _verdict([count < min(counts[:2]) for count in counts[2:]]),
    )


def _ct(runs: Runs) -> Iterator[Claim]:
    errors = np.array([model_error(runs[method], "final") for method in FIVE])
    yield Claim(
        "Final image errors are comparable (within 10%)",
        "comparable",
        join(errors),
        _verdict([errors.max() <= 1.1 * errors.min()]),
    )
    norms = [runs[method]["curves"]["gradient"] for method in PNKHB[1:]]
    falls = np.array([norm[-1] / norm[0] for norm in norms])
    yield Claim(
        "Final projected gradient, boundary and augmented index (ours over its first value)",
        "1e-07, 1e-11",
        join(falls),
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
    seconds = np.array([runs[method]["cpu_seconds"] for method in FIVE])
    yield _figures(
        "Run time over PNCG's mean",
        theirs[2:] / theirs[:2].mean(),
        seconds[2:] / seconds[:2].mean(),
    )
    shares = 100 * np.array(_IPM_SECONDS[experiment]) / theirs[2:]
    yield _figures("Interior-point share of the time, %", shares, 100 * ours("share", PNKHB))
    yield _figures("Projections", _PROJECTIONS[experiment], ours("count", FIVE))
    iterations = ours("iterations", PNKHB)
    claim = _figures("Mean interior-point iterations", _IPM_ITERATIONS[experiment], iterations)
    if experiment == "ct":
        # The paper asks for a tolerance of 1e-16 there, and its program gives up after 200 steps.
        claim = claim._replace(theirs=f"{claim.theirs} (201 is their cap)", reproduced="no test")
    yield claim
    yield _figures("Final step size", _STEP_SIZES[experiment], ours("step_size", FIVE))


def _at(curve: str, step: int) -> Callable[[Outcome], float]:
    """A run that ended earlier stays at its last value."""
    return lambda run: getattr(run, curve)[: step + 1][-1]


def _error(run: Outcome) -> float:
    return run.error


def _held_out(outcomes: Outcomes) -> np.ndarray:
    return 100 * np.array([outcomes[method].held_out_error for method in FIVE], dtype=float)


def _roughness(record: Record) -> float:
    model = np.reshape(record["images"]["final"], record["images"]["shape"], order="F")
    return float(np.sqrt(np.mean([np.mean(np.diff(model, axis=axis) ** 2) for axis in range(3)])))


def _gain(gain: Gain, shown: Outcomes, judged: Sequence[Outcomes]) -> Claim:
    found = np.concatenate([gain.of(outcomes) for outcomes in judged])
    theirs = f"{gain.factor:g}" if gain.factor else "above 1"
    held = found >= gain.factor / 2 if gain.factor else found > 1
    return Claim(gain.statement, theirs, join(gain.of(shown)), _verdict(held))


def _figures(statement: str, theirs: Sequence[float] | np.ndarray, ours: np.ndarray) -> Claim:
    ratios = ours / theirs
    return Claim(statement, join(theirs), join(ours), _verdict((ratios >= 0.5) & (ratios <= 2)))


def join(values: Sequence[float] | np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _range(values: Sequence[np.ndarray]) -> str:
    if not values:
        return ""
    # fmin and fmax pass over the NaN of 0/0, which two perfect fits give.
    return f"{np.fmin.reduce(values, None):.3g} to {np.fmax.reduce(values, None):.3g}"


def _verdict(held: Sequence[object] | np.ndarray) -> str:
    return "yes" if all(held) else "partly" if any(held) else "no"
