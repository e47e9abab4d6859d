"""The fixed suite: small runs that take every branch, the benchmarks in brief, and projections."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

import pnkhb
from validation._commands.regress.comparison import EARLY
from validation._commands.regress.jitter import Jitter
from validation._commands.regress.record import Record, solve
from validation._commands.regress.rounding import Case
from validation._commands.regress.variety import variety
from validation.problems import (
    Deblurring,
    Factorisation,
    JournalBearing,
    Problem,
    SparseLeastSquares,
    Torsion,
)


@dataclass(frozen=True)
class Solve:
    """A run of `pnkhb.minimize`, given those of the problem's functions that `uses` names."""

    problem: Callable[[], Problem]
    options: Mapping[str, Any] = field(default_factory=dict)
    uses: tuple[str, ...] = ("jac", "hessp")

    def measure(self, jitter: Jitter | None = None) -> Record:
        problem = self.problem()
        given = {name: getattr(problem, name) for name in ("fun", "x0", "bounds", *self.uses)}
        return solve({**(jitter.around(given) if jitter else given), **self.options})[0]


@dataclass(frozen=True)
class Project:
    """One call of `pnkhb.project`, with finite, one-sided and equal bounds."""

    method: str
    least: float
    """The least Ritz value. The shift is 1."""
    greatest: float = 1e4
    size: int = 500
    rank: int = 8

    def measure(self, jitter: Jitter | None = None) -> Record:
        rng, size, rank = np.random.default_rng(0), self.size, self.rank
        basis = np.linalg.qr(rng.standard_normal((size, rank)))[0]
        ritz = np.geomspace(self.least, self.greatest, rank)
        metric = pnkhb.LowRankMetric(basis, np.diag(ritz), 1.0)
        y, lower, upper = 2 * rng.standard_normal(size), -rng.random(size), rng.random(size)
        lower[: size // 10], upper[-size // 50 :] = -np.inf, lower[-size // 50 :]
        y = jitter(y) if jitter else y
        steps: list[pnkhb.InteriorStep] = []
        found = pnkhb.project(metric, y, lower, upper, method=self.method, observer=steps.append)
        move = found.x - y
        distance = float(np.sqrt(move @ (metric @ move)))
        return {
            "status": f"{'converged' if found.converged else 'not converged'} by {found.method}",
            "counts": {"projection_iterations": found.iterations},
            "final": {"distance": distance, "residual": found.residual},
            "history": {
                "gap": [float(np.mean(step.slack * step.multipliers)) for step in steps],
                "step_size": [step.length for step in steps],
            },
        }


_BEARING = partial(JournalBearing, side=24)
_DEBLURRING = partial(Deblurring, side=24)
_FACTORISATION = partial(Factorisation, rows=20, columns=15, rank=2)
_LEAST_SQUARES = partial(SparseLeastSquares, columns=120)
_TORSION = partial(Torsion, side=31)
_PAPER = {"preset": "paper", "rank": 6}
_BRIEF = {"maxiter": EARLY}
"""For runs that converge too slowly, or too erratically, to compare to the end."""

SUITE: dict[str, Case] = {
    **{f"small: {name}": run for name, run in variety(seed=0).items()},
    # Which way Newton's radius goes depends on the numbers, so those runs are drawn three times.
    **{
        f"small: {name}, draw {seed}": run
        for seed in (2, 3)
        for name, run in variety(seed).items()
        if name.startswith(("fit", "matrix, radius", "matrix, indefinite", "matrix, valley"))
    },
    "paper, defaults": Solve(_LEAST_SQUARES, {"preset": "paper"}),
    "paper, augmented index": Solve(_LEAST_SQUARES, _PAPER | _BRIEF),
    "paper, boundary index": Solve(_DEBLURRING, _PAPER | _BRIEF | {"active_set": "boundary"}),
    "paper, no index": Solve(_LEAST_SQUARES, _PAPER | _BRIEF | {"active_set": "none"}),
    "paper, dual projection": Solve(_LEAST_SQUARES, _PAPER | {"projection": "dual"}),
    "paper, clipping": Solve(_LEAST_SQUARES, _PAPER | {"projection": "euclidean"}),
    "paper, non-convex": Solve(_FACTORISATION, _PAPER | _BRIEF),
    "paper, preconditioned": Solve(_TORSION, _PAPER, ("jac", "hessp", "precond")),
    "default, bearing": Solve(_BEARING),
    "default, least squares": Solve(_LEAST_SQUARES),
    "default, no index": Solve(_LEAST_SQUARES, _BRIEF | {"active_set": "none"}),
    "default, non-convex": Solve(_FACTORISATION),
    "default, Lanczos": Solve(_LEAST_SQUARES, {"curvature": "lanczos"}),
    "default, preconditioned": Solve(_TORSION, uses=("jac", "hessp", "precond")),
    "gradients only, bearing": Solve(_BEARING, uses=("jac",)),
    "gradients only, deblurring": Solve(_DEBLURRING, _BRIEF, ("jac",)),
    "gradients only, non-convex": Solve(_FACTORISATION, uses=("jac",)),
    "projection, ipm": Project("ipm", least=2.0),
    "projection, dual": Project("dual", least=2.0),
    "projection, below the shift": Project("auto", least=0.01),
    # With fewer free variables than stiff directions, the last step has to refine its solution.
    **{
        f"projection, refined, rank {rank}": Project("ipm", 2.0, 1e12, size=50, rank=rank)
        for rank in (30, 40, 48)
    },
}
