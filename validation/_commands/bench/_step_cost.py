"""What a step costs in time and memory: against L-BFGS-B, and as n grows."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from validation._commands.bench._referee import optimality
from validation._commands.bench._report import MISSING, Part, Table, growth, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import label, race
from validation._commands.bench._suite import Suite
from validation.problems import Deblurring, Torsion
from validation.problems._joint import Quadratic
from validation.problems._problem import Array
from validation.problems._stencil import five_point

_WARM_UP, _STEPS = 10, 30
_TOLERANCE = 1e-6


class Overhead(Suite):
    summary = "the solver's own time and memory a step at n = 1,000,000"
    solvers = ("pnkhb", "pnkhb-gradient", "lbfgsb")
    fields = ("n", "overhead", "work_a_step", "memory", "rank")

    def problems(self) -> list[str]:
        return ["torsion", "deblurring"]

    def prepare(self, problem: str) -> Callable[[str], Record]:
        side = 150 if self.small else 1000
        built = Torsion(side=side) if problem == "torsion" else Deblurring(side=side)

        def measure(solver: str) -> Record:
            record, referee, result = race(
                built, solver, lambda *_: False, max_time=self.cap(solver), maxiter=_STEPS
            )
            # Leaves out the set-up, and the early steps while a quasi-Newton memory fills.
            lows = referee.trace[min(_WARM_UP, len(referee.trace) // 2) :]
            steps = len(lows) - 1

            def per_step(field: str) -> float:
                return (lows[-1][field] - lows[0][field]) / steps if steps > 0 else math.nan

            return record | {
                "overhead": per_step("time") - per_step("problem_time"),
                "work_a_step": per_step("work"),
                "rank": _rank(result),
            }

        return measure

    def report(self, results: Results) -> list[Part]:
        rows = []
        for name in self.measured(results):
            peer = results.get("lbfgsb", {}).get(name, {}).get("overhead", math.nan)
            rows += [
                [
                    f"{name}, n = {run['n']:,}",
                    label(solver),
                    number(1e3 * run["overhead"]),
                    number(run["overhead"] / peer),
                    number(run["work_a_step"]),
                    number(1e3 * run["overhead"] / run["work_a_step"]),
                    *_memory(run),
                ]
                for solver, runs in results.items()
                if (run := runs.get(name))
            ]
        caption = (
            f"CPU time outside the problem's functions, over steps {_WARM_UP + 1} to {_STEPS}, and "
            "peak memory in vectors of length n. l is the largest rank of the metric."
        )
        header = ["Problem", "Solver", "ms a step", "Over L-BFGS-B's", "Work a step"]
        return [Table(caption, [*header, "ms a unit of work", "Vectors", "2l + 20"], rows)]


class Scaling(Suite):
    summary = "time a step and memory of whole solves, from n = 100,000 to 10,000,000"
    solvers = ("pnkhb", "pnkhb-gradient")
    other_solvers = ("lbfgsb",)
    fields = ("n", "steps", "work", "memory", "rank")
    max_time = 600.0

    def problems(self) -> list[str]:
        return ["1e4", "3e4", "1e5"] if self.small else ["1e5", "3e5", "1e6", "3e6", "1e7"]

    def prepare(self, problem: str) -> Callable[[str], Record]:
        built = _Smoothing(int(float(problem)))

        def measure(solver: str) -> Record:
            record, referee, result = race(
                built, solver, lambda *_: False, max_time=self.cap(solver), gtol=_TOLERANCE
            )
            if result is None:
                return record | {"steps": len(referee.trace) - 1, "rank": math.nan}
            if optimality(built, result.x, built.fun_and_jac(result.x)[1]) <= _TOLERANCE:
                record["outcome"] = "solved"
            return record | {"steps": result.nit, "rank": _rank(result)}

        return measure

    def report(self, results: Results) -> list[Part]:
        rows = [
            [
                label(solver),
                f"{run['n']:,}",
                run["outcome"],
                f"{run['steps']} ({run['work']})",
                number(run["time"]),
                number(1e3 * _step_time(run)),
                number(1e9 * _step_time(run) / run["n"]),
                number(run["memory"] / 1e6),
                *_memory(run),
            ]
            for solver, runs in results.items()
            for run in runs.values()
        ]
        header = ["Solver", "n", "Ending", "Steps (work)", "CPU s", "ms a step"]
        header += ["ns a step and variable", "Peak MB", "Vectors", "2l + 20"]
        series = {label(solver): list(runs.values()) for solver, runs in results.items()}
        return [
            Table(f"Smoothing a noisy image, to an optimality of {_TOLERANCE:.0e}.", header, rows),
            *growth(series, {"seconds a step": _step_time, "peak bytes": lambda r: r["memory"]}),
        ]


class _Smoothing(Quadratic):
    """Minimise ‖x − b‖²/8 + ‖∇x‖²/2 over images 0 ≤ x ≤ 1, for stripes b with noise.

    The condition number, 33, and the share of active bounds do not depend on n, so nor does the
    number of steps.
    """

    name = "smoothing"
    _WIDTH = 1000

    def __init__(self, size: int) -> None:
        data = np.random.default_rng(0).standard_normal(size)
        data += 0.5 + 0.7 * np.sin(np.arange(size) * (2 * np.pi / 100))
        self._load = data / 4
        self.x0 = np.clip(data, 0, 1)
        self.bounds = Bounds(np.zeros(size), np.ones(size))

    def hessp(self, x: Array, v: Array) -> Array:
        return five_point(v, self._WIDTH, centre=4.25)


def _rank(result: OptimizeResult | None) -> float:
    return max((entry["rank"] for entry in (result or {}).get("history", [])), default=math.nan)


def _memory(run: Record) -> list[str]:
    allowed = MISSING if math.isnan(run["rank"]) else str(2 * run["rank"] + 20)
    return [number(run["memory"] / 8 / run["n"]), allowed]


def _step_time(run: Record) -> float:
    return run["time"] / max(run["steps"], 1)
