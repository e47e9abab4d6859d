"""Small runs that between them take every way through the solver, drawn from a seed."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import pnkhb
from validation._commands.regress import families
from validation._commands.regress.families import Arguments
from validation._commands.regress.jitter import Jitter
from validation._commands.regress.record import Record, solve

_STEPS = 14
"""Runs end here unless they say otherwise: later steps add cost, and seldom a new branch."""


@dataclass(frozen=True)
class Small:
    """A run of `pnkhb.minimize`, or a fit. Its functions keep no state, so it can be repeated."""

    arguments: Callable[[], Arguments]

    def measure(self, jitter: Jitter | None = None) -> Record:
        return solve(jitter.around(self.arguments()) if jitter else self.arguments())[0]


def variety(seed: int) -> dict[str, Small]:
    """The runs by name, roughly the cheapest and most common first."""

    def run(family: Callable[..., Arguments], size: int, uses: str, **options: Any) -> Small:
        # A run's numbers come from its description, so that adding one moves no other.
        stream = zlib.crc32(f"{family.__name__} {size} {uses} {sorted(options)}".encode())

        def arguments() -> Arguments:
            problem = family(np.random.default_rng([seed, stream]), size)
            given = {name: problem[name] for name in ("fun", "x0", "bounds", *uses.split())}
            chosen = {
                name: value(problem) if name in ("precond", "resume") else value
                for name, value in options.items()
            }
            return given | ({} if "residuals" in chosen else {"maxiter": _STEPS}) | chosen

        return Small(arguments)

    paper: Arguments = {"preset": "paper", "maxiter": 5}
    inner: Arguments = {"record_interior": True, "maxiter": 3}
    starved: Arguments = inner | {"preset": "paper", "projection": "auto", "active_set": "none"}
    matrix: Arguments = {"curvature": "hessian", "maxiter": 8}
    return {
        "pairs": run(families.coupled, 12, "jac", maxiter=60),
        "pairs, short memory": run(families.coupled, 30, "jac", rank=3),
        "pairs, valley": run(families.valley, 8, "jac", maxiter=25),
        "Lanczos": run(families.coupled, 16, "jac hessp", curvature="lanczos"),
        "paper": run(families.coupled, 16, "jac hessp", **paper | inner, rank=4),
        "pairs, no diagonal": run(families.coupled, 24, "jac", diagonal=False, rank=5),
        "pairs, upper bounds only": run(families.capped, 40, "jac"),
        "pairs, uneven scales": run(families.uneven, 14, "jac"),
        "pairs, far minimum": run(families.distant, 6, "jac"),
        "pairs, fixed shift": run(families.coupled, 10, "jac", shift=3.0, armijo=0.4, maxiter=8),
        "pairs, no index": run(families.coupled, 14, "jac", active_set="none", maxiter=8),
        "pairs, boundary index": run(families.coupled, 14, "jac", active_set="boundary", maxiter=6),
        "pairs, margin": run(families.coupled, 14, "jac", margin=0.05, maxiter=6),
        "pairs, interior point": run(families.coupled, 10, "jac", projection="ipm", **inner),
        "pairs, dual": run(families.capped, 20, "jac", projection="dual", maxiter=6),
        "pairs, clipping": run(families.coupled, 10, "jac", projection="euclidean", maxiter=6),
        "pairs, diagonal preconditioner": run(
            families.uneven, 14, "jac", precond=_jacobi, maxiter=8
        ),
        "pairs, preconditioner": run(
            families.coupled, 14, "jac", precond=_inverse, maxiter=6, rank=3
        ),
        "pairs, resumed": run(families.coupled, 12, "jac", resume=_earlier, maxiter=4),
        "pairs, domain": run(families.barrier, 6, "jac"),
        "pairs, large constant": run(families.offset, 6, "jac", maxiter=30),
        "pairs, then Lanczos": run(families.stiff, 6, "jac hessp", rank=1, maxiter=45),
        "Lanczos, valley": run(families.valley, 8, "jac hessp", curvature="lanczos", maxiter=10),
        "Lanczos, low rank": run(
            families.capped, 30, "jac hessp", curvature="lanczos", rank=4, maxiter=6
        ),
        "Lanczos, indefinite": run(families.wells, 10, "jac hessp", curvature="lanczos", maxiter=8),
        "Lanczos, stiff": run(
            families.stiff, 24, "jac hessp", curvature="lanczos", shift=1e-6, **inner
        ),
        "Lanczos, differenced products": run(
            families.coupled, 8, "jac", curvature="lanczos", maxiter=3
        ),
        "Lanczos, preconditioner": run(
            families.coupled, 16, "jac hessp", precond=_inverse, maxiter=5
        ),
        "Lanczos, diagonal preconditioner": run(
            families.uneven,
            14,
            "jac hessp",
            precond=_jacobi,
            curvature="lanczos",
            rank=5,
            maxiter=5,
        ),
        "paper, valley": run(families.valley, 8, "jac hessp", **paper | {"maxiter": 8}, rank=3),
        "paper, boundary index": run(
            families.capped, 12, "jac hessp", **paper, active_set="boundary"
        ),
        "paper, indefinite": run(families.wells, 8, "jac hessp", **paper, projection="dual"),
        "paper, pairs": run(families.coupled, 8, "jac", **paper, curvature="lbfgs", shift=10.0),
        "matrix, by choice": run(families.coupled, 12, "jac hess"),
        "matrix, dense": run(families.coupled, 14, "jac hess", **matrix),
        "matrix, stiff": run(families.stiff, 40, "jac hess", **matrix),
        "matrix, indefinite": run(families.wells, 10, "jac hess", **matrix),
        "matrix, valley": run(families.valley, 8, "jac hess", **matrix),
        "matrix, clipping": run(families.capped, 10, "jac hess", **matrix, projection="euclidean"),
        "matrix, banded": run(families.chain, 300, "jac hess", **matrix),
        "matrix, sparse": run(families.network, 150, "jac hess", **matrix),
        "pairs, few digits": run(families.rounded, 8, "jac", maxiter=40),
        "pairs, infinite slopes": run(families.entropy, 6, "jac"),
        "pairs, nearly singular": run(families.rigid, 12, "jac", diagonal=False, maxiter=20),
        "pairs, indefinite": run(families.wells, 10, "jac"),
        "pairs, singular preconditioner": run(
            families.coupled, 8, "jac", precond=_singular, maxiter=30
        ),
        "Lanczos, no curvature": run(families.slope, 5, "jac hessp", curvature="lanczos"),
        "paper, few free variables": run(families.rigid, 24, "jac hessp", **starved),
        "pairs, tiny shift": run(families.coupled, 12, "jac", shift=1e-7, **inner),
        "paper, unbounded": run(families.slope, 3, "jac hessp", preset="paper", maxiter=40),
        "paper, domain": run(families.barrier, 5, "jac", **paper),
        "saddle": run(families.saddle, 6, "jac hessp", maxiter=30),
        "saddle, many variables": run(families.saddle, 48, "jac hessp", maxiter=4),
        "no gradient": run(families.coupled, 5, "", maxiter=40),
        "no gradient, central": run(families.valley, 4, "", jac="3-point", maxiter=8),
        "ends by ftol": run(families.coupled, 10, "jac", ftol=1e-3, maxiter=40),
        "ends by xtol": run(families.coupled, 10, "jac", xtol=1e-2, maxiter=40),
        "ends by maxfev": run(families.valley, 6, "jac", maxfev=9),
        "ends at a loose gtol": run(families.coupled, 10, "jac", gtol=1e-2, maxiter=40),
        "ends by maxls": run(families.stiff, 6, "jac", maxls=1, shift=1e-3),
        "ends unbounded": run(families.slope, 4, "jac", maxiter=60),
        "ends at a kink": run(families.kink, 2, "jac", maxiter=60),
        "ends at a wrong gradient": run(families.misled, 4, "jac hessp"),
        "ends outside the domain": run(families.island, 4, "jac"),
        "matrix, loose projections": run(families.wide, 310, "jac hess", **matrix),
        "matrix, after pairs": run(families.wide, 100, "jac hess"),
        # The radius of Newton's model binds only while the matrix stays indefinite.
        **{
            f"matrix, radius, {size} variables": run(families.wells, size, "jac hess", **matrix)
            for size in (6, 14, 20, 30)
        },
        "matrix, radius, saddle": run(families.saddle, 12, "jac hess", **matrix),
        **{
            f"fit, {size} variables": run(families.peaks, size, "jac", residuals=True)
            for size in (3, 6, 9, 12)
        },
        "saddle, few variables": run(families.saddle, 3, "jac", maxiter=30),
        "pairs, many blocks": run(families.chain, 2100, "jac", rank=3),
        "pairs, one lower bound for all": run(families.floored, 1100, "jac", rank=3, maxiter=4),
        "pairs, one upper bound for all": run(families.roofed, 1100, "jac", rank=3, maxiter=4),
        "Lanczos, many blocks": run(
            families.chain, 700, "jac hessp", curvature="lanczos", maxiter=2
        ),
    }


def _jacobi(problem: Arguments) -> Callable[[Any], Any]:
    return lambda x: 1 / problem["hess"](x).diagonal()


def _inverse(problem: Arguments) -> Callable[[Any], Any]:
    return lambda x: aslinearoperator(np.linalg.inv(problem["hess"](x) + 20 * np.eye(len(x))))


def _singular(problem: Arguments) -> Callable[[Any], Any]:
    return lambda x: aslinearoperator(np.diag(np.arange(len(x)) < 1) / 30)


def _earlier(problem: Arguments) -> Any:
    given = {name: problem[name] for name in ("fun", "x0", "jac", "bounds")}
    return pnkhb.minimize(**given, maxiter=4)
