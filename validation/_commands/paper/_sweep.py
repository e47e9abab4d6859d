"""The paper's five methods on a fixed list of variants, to show how far a gain can be relied on.

The regression varies its seed and its line search. The stand-ins vary what the paper leaves open
and what the early gain depends on most. A variant's runs are neither timed nor audited.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

import pnkhb
from validation._commands.paper._experiments import FIVE, METHODS, PNCG, Armijo, Experiment
from validation._commands.paper._measure import Progress, curves, solver_arguments
from validation._commands.paper._results import Outcome, Outcomes, Runs, Sweep, outcome
from validation._commands.paper._tape import Tape
from validation.problems import Multinomial, Problem, Resistivity, SpectralCT

SEEDS = 3
_EARLY_STEPS = 2
"""The paper's early claims reach no further."""
_MAIN = "seed 0"


@dataclass(frozen=True, eq=False)
class Variant:
    label: str
    problem: Mapping[str, Any] = field(default_factory=dict)
    """Arguments of the problem's class."""
    start: float | None = None
    """The value of every variable, in place of the problem's own start."""
    preconditioned: bool = True
    armijo: Armijo = Armijo.PRESET
    steps: int | None = _EARLY_STEPS
    """None is as many as the main runs take."""
    methods: Sequence[str] = FIVE
    shares: str | None = None
    """The variant whose runs stand for the other methods, which this one leaves unchanged."""


def _seed(seed: int) -> Iterator[Variant]:
    # Single precision halves the time, and moves a gain far less than the seed does.
    problem = {"seed": seed, "dtype": "float32"}
    label = f"seed {seed}"
    methods = () if label == _MAIN else FIVE
    yield Variant(label, problem, armijo=Armijo.AUTHORS, steps=None, methods=methods)
    yield Variant(
        f"{label}, equal Armijo",
        problem,
        armijo=Armijo.ZERO,
        steps=None,
        methods=PNCG,
        shares=label,
    )


VARIANTS = {
    "resistivity": [
        *(
            Variant(f"data RMS {size:g}, start {start:g}", {"data_rms": size}, start)
            for size in (0.1, 10.0, 1.0)
            for start in (-4.0, -2.8, -1.6)
        ),
        Variant("no preconditioner", {"data_rms": 1.0}, preconditioned=False),
        Variant("the authors' Armijo", {"data_rms": 1.0}, armijo=Armijo.AUTHORS),
    ],
    "multinomial": [variant for seed in range(SEEDS) for variant in _seed(seed)],
    "ct": [
        *(
            Variant(f"{photons:.0e} photons, start {start:g}", {"photons": photons}, start)
            for photons in (5e4, 5e8, 5e6)
            for start in (0.0, 0.25, 0.5, 1.0)
        ),
        Variant("the authors' Armijo", {"photons": 5e6}, armijo=Armijo.AUTHORS),
    ],
}


def missing(name: str, sweep: Sweep) -> list[tuple[Variant, list[str]]]:
    """The variants that still have methods to run, with those methods."""
    left = [
        (variant, [method for method in variant.methods if method not in done])
        for variant in VARIANTS[name]
        for done in [sweep.get(variant.label, {})]
    ]
    return [(variant, methods) for variant, methods in left if methods]


def complete(name: str, sweep: Sweep, runs: Runs) -> dict[Variant, Outcomes]:
    """The variants that have an outcome for all five methods. The main runs are seed 0."""
    known = dict(sweep)
    if sweep:
        known[_MAIN] = {method: outcome(record) for method, record in runs.items()}
    found = {}
    for variant in VARIANTS[name]:
        outcomes = known.get(variant.label, {})
        if variant.shares:
            shared = known.get(variant.shares, {}).items()
            outcomes = outcomes | {key: each for key, each in shared if key not in variant.methods}
        if outcomes.keys() >= set(FIVE):
            found[variant] = outcomes
    return found


def run(
    problem: Problem, experiment: Experiment, variant: Variant, methods: list[str], show: Progress
) -> Iterator[tuple[str, Outcome]]:
    # Every method starts with the same Lanczos run, so later ones reuse the first one's products.
    tape = Tape(problem)
    if variant.start is not None:
        tape.x0 = np.full(problem.x0.size, variant.start)
    if not variant.preconditioned:
        tape.precond = None
    for method in methods:
        arguments = solver_arguments(tape, experiment, METHODS[method])
        arguments |= variant.armijo.options(METHODS[method])
        if variant.steps:
            arguments["maxiter"] = variant.steps
        yield method, _solve(problem, tape, arguments, experiment.early, show)
        tape.rewind()


def _solve(
    problem: Problem, tape: Tape, arguments: dict[str, Any], early: int, show: Progress
) -> Outcome:
    points = [tape.x0]
    path = curves(tape, points)

    def note(intermediate_result: OptimizeResult) -> None:
        points.append(intermediate_result.x.copy())
        for key, values in curves(tape, points[-1:]).items():
            path[key] += values
        show(f"step {len(points) - 1}, f = {intermediate_result.fun:.6e}")

    pnkhb.minimize(**arguments, callback=note)
    if isinstance(problem, Multinomial):
        errors = [1 - accuracy for accuracy in problem.accuracy(points[-1])]
    else:
        assert isinstance(problem, Resistivity | SpectralCT)
        errors = [float(np.sqrt(np.mean((points[: early + 1][-1] - problem.truth) ** 2)))]
    return Outcome(path["fun"], path["gradient"], *errors)
