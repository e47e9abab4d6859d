"""What the ranks run: `mpiexec -n 3 python cases.py FOLDER [NAME ...]`.

Each rank pickles what it saw of each case, a dict or the exception, for the tests to judge.
"""

import dataclasses
import faulthandler
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.optimize import BFGS, Bounds

import oracles
import pnkhb

HANG_SECONDS = 30
WORLD = MPI.COMM_WORLD
LAST = WORLD.rank == WORLD.size - 1
SHARES = {1: [0, 1], 2: [0, 0.3, 1], 3: [0, 0, 0.7, 1]}[WORLD.size]
"""Where the shards begin and end: uneven, and on three ranks the first is empty."""


def shard(size, comm):
    if comm is None:
        return slice(None)
    return slice(*(int(size * share) for share in SHARES[WORLD.rank : WORLD.rank + 2]))


class Problem:
    """A convex quartic whose variables are all coupled, with bounds of every kind."""

    def __init__(self, comm, size=20):
        random, self.comm = np.random.default_rng(0), comm
        self.part = part = shard(size, comm)
        self.diagonal = random.uniform(1, 6, size)[part]
        self.coupling = random.normal(size=(size, 2))[part] * 3 / size**0.5
        self.linear = 3 * random.normal(size=size)[part]
        lower = np.resize([-0.5, -np.inf, 0, -np.inf, 0.2], size)
        upper = np.resize([0.5, np.inf, np.inf, 0.1, 0.2], size)
        self.arguments = {
            "fun": self.fun,
            "x0": random.normal(size=size)[part],
            "jac": self.jac,
            "hessp": self.hessp,
            "bounds": Bounds(lower[part], upper[part]) if lower[part].size else None,
            "comm": comm,
        }

    def total(self, value):
        return value if self.comm is None else WORLD.allreduce(value)

    def multiply(self, v):
        return self.diagonal * v + self.coupling @ self.total(v @ self.coupling)

    def fun(self, x):
        return self.total(x @ (self.multiply(x) / 2 + x**3 / 4 - self.linear))

    def jac(self, x):
        return self.multiply(x) + x**3 - self.linear

    def hessp(self, x, v):
        return self.multiply(v) + 3 * x**2 * v

    def diagonal_precond(self, x):
        return 1 / (self.diagonal + 3 * x**2)

    def operator_precond(self, x):
        return lambda v: self.diagonal_precond(x) * v

    def factor_metric(self, x, gradient=None):
        return pnkhb.FactorMetric(self.diagonal + 3 * x**2, self.coupling, comm=self.comm)

    def low_rank_metric(self, x, gradient):
        V = self.coupling[:, :1] / self.total(self.coupling[:, 0] @ self.coupling[:, 0]) ** 0.5
        return pnkhb.LowRankMetric(V, [[15.0]], 8.0)

    def projection(self, *given):
        return pnkhb.project(*given)

    def search(self, arc):
        trials = (arc(0.5**count) for count in range(20))
        return next(t.step_size for t in trials if t.fun <= arc.fun + 1e-4 * t.slope + arc.noise)

    def solve(self, **changes):
        return pnkhb.minimize(**(self.arguments | changes))


def against_serial(run):
    """A case that runs on shards, and on each rank also whole."""
    return lambda: {"shard": run(WORLD), "whole": run(None)}


def solve(comm, precond=None, **options):
    problem = Problem(comm)
    return dict(problem.solve(precond=precond and getattr(problem, precond), **options))


def with_parts(comm, **parts):
    problem = Problem(comm)
    return dict(problem.solve(**{name: getattr(problem, part) for name, part in parts.items()}))


def searching(last):
    """A run in which the last rank alone has this search."""
    problem = Problem(WORLD)
    problem.solve(search=last if LAST else problem.search)


def leave_saddle(comm):
    """Only the last variable has negative curvature, and the gradient is zero at the start."""
    problem = Problem(comm)
    signs = np.append(np.arange(1.0, 20), -4)[problem.part]
    result = problem.solve(
        fun=lambda x: problem.total(signs @ x**2),
        x0=0 * signs,
        jac=lambda x: 2 * signs * x,
        hessp=lambda x, v: 2 * signs * v,
        bounds=Bounds(-1, 1),
    )
    return dict(result)


def resume(comm):
    problem = Problem(comm)
    first = pickle.loads(pickle.dumps(problem.solve(maxiter=4)))
    return dict(problem.solve(x0=first.x, resume=first))


def projection_arguments(comm, size=20):
    random, part = np.random.default_rng(1), shard(size, comm)
    V, _ = np.linalg.qr(random.normal(size=(size, 7)))
    upper = np.resize([1, np.inf, -1], size)
    return (
        V[part],
        np.diag(np.geomspace(0.1, 1e3, 7)),
        2 * random.normal(size=size)[part],
        upper[part],
    )


def project(comm, method, on_metric, size=20):
    V, T, y, upper = projection_arguments(comm, size)
    metric = pnkhb.LowRankMetric(V, T, 0.5, comm=comm if on_metric else None)
    return vars(pnkhb.project(metric, y, -1, upper, method, comm=None if on_metric else comm))


def spoilt(name, call, fault, **options):
    """A run in which, from some call on, the last rank passes one function's value to `fault`."""
    problem, calls = Problem(WORLD), iter(range(1, 10**6))
    honest = {"callback": lambda x: None, "observer": lambda step: None}.get(name)
    methods = {"precond": "diagonal_precond", "curvature": "factor_metric"}
    honest = honest or getattr(problem, methods.get(name, name))

    def function(*given):
        value = honest(*given)
        return fault(value) if next(calls) >= call and LAST else value

    result = problem.solve(**{name: function}, **options)
    return dict(result, recomputed=problem.fun(result.x))


def raising(error):
    def fault(value):
        raise error

    return fault


def differing(**changes):
    """A run in which the last rank alone has these arguments."""
    problem = Problem(WORLD)
    x0 = problem.arguments["x0"]
    changes = {name: value(x0) if callable(value) else value for name, value in changes.items()}
    result = problem.solve(**(changes if LAST else {}))
    return dict(result, recomputed=problem.fun(result.x))


def bad_projection(fault):
    V, T, y, upper = projection_arguments(WORLD)
    given = {"V": V, "T": T, "y": y, "method": "dual"}
    given |= fault(given) if LAST else {}
    metric = pnkhb.LowRankMetric(given["V"], given["T"], 0.5, comm=WORLD)
    return vars(pnkhb.project(metric, given["y"], -1, upper, given["method"]))


def interrupted():
    problem = Problem(WORLD)
    try:
        spoilt("fun", 5, raising(KeyboardInterrupt()))
    except KeyboardInterrupt as error:
        partial_result = error.result
    rest = problem.solve(x0=partial_result.x, resume=partial_result)
    return dict(partial_result, recomputed=problem.fun(partial_result.x), rest=rest.status)


def nudging_solver(*given, observer, **options):
    """pnkhb, but on the last rank one unbounded entry of each projection is off by 1e-4."""

    def observe(step):
        unbounded = np.flatnonzero(np.isinf(step.lower) & np.isinf(step.upper))
        nudge = np.zeros(len(step.x))
        nudge[unbounded[:1]] = 1e-4 * LAST
        trials = tuple(dataclasses.replace(trial, x=trial.x + nudge) for trial in step.trials)
        observer(dataclasses.replace(step, trials=trials))

    return pnkhb.minimize(*given, observer=observe, **options)


def audit(**options):
    report = oracles.audit(**Problem(WORLD).arguments, **options)
    failed = {finding.check for finding in report.problems}
    return {"verdict": str(report.verdict), "referees": dict(report.referees), "failed": failed}


class Recording(MPI.Intracomm):
    """Notes the bytes in the largest argument of any call, on itself and on its duplicates."""

    largest = 0

    def __getattribute__(self, name):
        method = super().__getattribute__(name)
        if name.startswith("_") or not callable(method):
            return method

        def call(*given, **named):
            for value in given:
                if not isinstance(value, MPI.Op):
                    size = value.nbytes if hasattr(value, "nbytes") else len(pickle.dumps(value))
                    Recording.largest = max(Recording.largest, size)
            return method(*given, **named)

        return call


def messages():
    largest = {}
    for size in (500, 5000):
        Recording.largest, comm = 0, Recording(WORLD)
        Problem(comm, size).solve(rank=3, maxiter=8)
        Problem(comm, size).solve(rank=7, maxiter=1, preset="paper")
        project(comm, "dual", True, size)
        largest[size] = Recording.largest
    return largest


def abandon():
    """The last rank raises before the objective's own collective, in which the others wait."""
    problem, calls = Problem(WORLD), iter(range(10**6))

    def fun(x):
        if next(calls) == 2 and LAST:
            raise OSError("the mesh file is gone")
        return problem.fun(x)

    problem.solve(fun=fun)


SOLVES = {
    "default": {},
    "gradient only": {"hessp": None},
    "default ipm": {"projection": "ipm", "gtol": 1e-3},
    "default dual": {"projection": "dual"},
    "lanczos": {"curvature": "lanczos"},
    "paper": {"preset": "paper"},
    "paper dual": {"preset": "paper", "projection": "dual"},
    "paper gradient only": {"preset": "paper", "projection": "auto", "hessp": None},
    "paper no index": {"preset": "paper", "projection": "auto", "active_set": "none"},
    "diagonal precond": {"precond": "diagonal_precond"},
    "operator precond": {"precond": "operator_precond"},
    "operator precond pairs": {"precond": "operator_precond", "hessp": None},
}
CASES = {
    **{name: against_serial(partial(solve, **options)) for name, options in SOLVES.items()},
    "factor hess": against_serial(partial(with_parts, hess="factor_metric")),
    "own low rank": against_serial(partial(with_parts, curvature="low_rank_metric")),
    "own parts": against_serial(
        partial(with_parts, curvature="factor_metric", projection="projection", search="search")
    ),
    "own matrix": partial(spoilt, "curvature", 2, lambda metric: np.eye(metric.shape[0])),
    "own BFGS": lambda: Problem(WORLD).solve(curvature=BFGS()),
    "projection outside": partial(spoilt, "projection", 2, lambda found: found.x + 100),
    "other search": partial(searching, lambda arc: 0.3),
    "bad step size": partial(searching, lambda arc: arc(-1)),
    **{
        f"{name} raises": partial(spoilt, name, 2, raising(OSError("planted")))
        for name in ("curvature", "projection", "search")
    },
    "saddle": against_serial(leave_saddle),
    "resume": against_serial(resume),
    **{
        f"project {method} {where}": against_serial(
            partial(project, method=method, on_metric=where == "metric")
        )
        for method in ("dual", "ipm")
        for where in ("metric", "call")
    },
    "max_time": partial(differing, max_time=0),
    "callback stops": partial(spoilt, "callback", 3, raising(StopIteration)),
    "NaN value": partial(spoilt, "fun", 3, lambda value: np.nan),
    "NaN gradient": partial(spoilt, "jac", 3, lambda value: value * np.nan),
    "NaN value at x0": partial(spoilt, "fun", 1, lambda value: np.nan),
    "NaN gradient at x0": partial(spoilt, "jac", 1, lambda value: value * np.nan),
    "NaN in x0": partial(differing, x0=lambda x0: x0 * np.nan),
    "crossed bounds": partial(differing, bounds=[(1, 0)]),
    "short x0": partial(differing, x0=lambda x0: x0[1:]),
    "short gradient": partial(spoilt, "jac", 3, lambda value: value[1:]),
    "bad option": partial(differing, rank=-1),
    "no gradient": partial(differing, jac=None),
    "other gtol": partial(differing, gtol=1e-2),
    "NaN in y": partial(bad_projection, lambda given: {"y": given["y"] * np.nan}),
    "V not orthonormal": partial(bad_projection, lambda given: {"V": 2 * given["V"]}),
    "other T": partial(bad_projection, lambda given: {"T": 2 * given["T"]}),
    **{
        f"{name} raises": partial(spoilt, name, 2, raising(OSError("planted")), curvature="lanczos")
        for name in ("fun", "jac", "hessp", "precond", "callback", "observer")
    },
    "interrupted": interrupted,
    "audit": partial(audit, maxiter=4),
    "audit paper": partial(audit, preset="paper", projection="auto", rank=5, maxiter=2),
    "audit planted": partial(audit, solver=nudging_solver, maxiter=2),
    "messages": messages,
    "other method": partial(bad_projection, lambda given: {"method": "ipm"}),
}

if __name__ == "__main__":
    folder, *names = sys.argv[1:]
    seen = {"warnings": set()}
    warnings.showwarning = lambda message, *where: seen["warnings"].add(str(message))
    for name in names or CASES:
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        try:
            seen[name] = abandon() if name == "abandon" else CASES[name]()
        except Exception as error:
            seen[name] = error
        # Written after each case, so that a hang leaves the earlier ones to be judged.
        Path(folder, f"{WORLD.rank}.pickle").write_bytes(pickle.dumps(seen))
