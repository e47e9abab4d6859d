"""`mpiexec -n 2 python -m validation obstacle`: a PDE solved in shards, with halo exchange."""

import argparse
import os
import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from threadpoolctl import threadpool_limits

import oracles
import pnkhb
from validation._output.console import without_resume
from validation._output.errors import UsageError, require
from validation.problems import Membrane

_TOLERANCE = 1e-5
"""On the residual of the PDE. The gradient is that residual times the area of a cell."""
_PROGRESS_SECONDS = 2.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--side",
        type=int,
        default=200,
        metavar="N",
        help="the grid has N × N unknowns, split by rows among the ranks (default: %(default)s)",
    )
    parser.add_argument(
        "--audit", action="store_true", help="check every step with the oracles, shard by shard"
    )


def run(args: argparse.Namespace) -> int:
    if args.side < 1:
        raise UsageError(f"--side must be at least 1, not {args.side}")
    comm = _world()
    problem = Membrane(side=args.side, comm=comm)
    steps, shown = 0, time.perf_counter()

    def say(text: object) -> None:
        if comm is None or comm.Get_rank() == 0:
            print(text, flush=True)

    def gathered(value: Any) -> list[Any]:
        return [value] if comm is None else comm.allgather(value)

    def progress(intermediate_result: OptimizeResult) -> None:
        nonlocal steps, shown
        steps += 1
        if time.perf_counter() - shown > _PROGRESS_SECONDS:
            shown = time.perf_counter()
            say(f"step {steps}: f = {intermediate_result.fun:.12g}")

    sizes = ", ".join(f"{size:,}" for size in gathered(problem.x0.size))
    say(f"A membrane over a hemisphere: {args.side**2:,} unknowns, in shards of {sizes}")
    arguments = {
        "jac": True,
        "hessp": problem.hessp,
        "bounds": problem.bounds,
        "gtol": _TOLERANCE * problem.spacing**2,
        "callback": progress,
        "comm": comm,
    }
    start = time.perf_counter()
    with threadpool_limits(1):  # The ranks share the cores.
        report = oracles.audit(problem.fun_and_jac, problem.x0, **arguments) if args.audit else None
        result = (
            pnkhb.minimize(problem.fun_and_jac, problem.x0, **arguments)
            if report is None
            else report.result
        )
    seconds = time.perf_counter() - start

    touching = sum(gathered(np.count_nonzero(result.active)))
    error = max(gathered(np.abs(result.x - problem.truth).max(initial=0)))
    say(without_resume(result.message))
    say(f"{result.nit} steps, {result.nfev} evaluations, {result.nhev} products, {seconds:.2f} s")
    say(f"f = {result.fun:.12g}, optimality {result.optimality:.1e}, {touching:,} nodes in contact")
    say(f"Largest distance from the exact solution of the PDE: {error:.2e}")
    if report is not None:
        say(report)
    return int(not result.success or (report is not None and not report.ok))


def _world() -> Any:
    """MPI's world, or None for one process, which then needs no mpi4py."""
    try:
        world = _mpi().COMM_WORLD
    except UsageError:
        if {"PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK"} & os.environ.keys():
            raise
        return None
    launched = max(int(os.environ.get(name) or 1) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    if world.Get_size() == 1 < launched:
        # Each process would solve the whole problem alone, and nothing would say so.
        raise UsageError(
            f"mpiexec started {launched} ranks, but mpi4py sees one: they belong to different "
            "MPI libraries. To use your site's MPI, run pip uninstall mpich; see docs/mpi.md"
        )
    return world if world.Get_size() > 1 else None


def _mpi() -> Any:
    try:
        return require("mpi4py.MPI", "mpi")
    except (RuntimeError, OSError) as error:
        # The wheel of mpi4py holds no MPI, and looks for one as it is imported.
        cause = str(error).partition("\n")[0]
        raise UsageError(
            f"mpi4py finds no MPI library ({cause}); load your site's MPI, or run "
            'pip install ".[mpi]" in a clone for MPICH'
        ) from None
