"""A problem so easy that reading its bounds is most of the solve."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import pnkhb
from validation._commands.bench._repeats import best_of
from validation._commands.bench._report import Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array

_FORMS = {"pairs": "(low, high) pairs", "half-open": "(low, None) pairs"}
_ROUNDS = 2
_TOLERANCE = 1e-6


class ManyBounds(Suite):
    summary = "a separable problem with 2,000,000 bounds given as pairs, against L-BFGS-B"
    solvers = ("pnkhb",)
    fields = ("n", "evaluations", "error", "peer_time", "peer_evaluations", "peer_error")

    def problems(self) -> list[str]:
        return list(_FORMS)

    def prepare(self, problem: str) -> Callable[[str], Record]:
        """One record holds both solvers, so that a ratio is always from one run."""
        runs = _runs(problem, 20_000 if self.small else 2_000_000)

        def measure(solver: str) -> Record:
            best = best_of(runs, "time", rounds=_ROUNDS, max_time=self.cap(solver))
            peer = {f"peer_{key}": best["peer"][key] for key in ("time", "evaluations", "error")}
            return best["ours"] | peer

        return measure

    def warm(self, solver: str) -> None:
        for run in _runs("pairs", 1000).values():
            run()

    def report(self, results: Results) -> list[Part]:
        rows = [
            [
                _FORMS[name],
                f"{run['n']:,}",
                f"{number(run['time'])} ({run['evaluations']})",
                f"{number(run['peer_time'])} ({run['peer_evaluations']})",
                f"{run['time'] / run['peer_time']:.2f}",
                f"{run['error']:.0e}, {run['peer_error']:.0e}",
            ]
            for name, run in results["pnkhb"].items()
        ]
        caption = (
            "CPU seconds (evaluations) of the whole call of scipy.optimize.minimize, for the "
            "nearest point of a box. The errors are the largest in x, ours and L-BFGS-B's."
        )
        header = ["Bounds", "n", "pnkhb", "L-BFGS-B", "Ours over L-BFGS-B's", "Errors"]
        return [Table(caption, header, rows)]


def _runs(form: str, size: int) -> dict[str, Callable[[], Record]]:
    """Each solver on ‖x − centre‖², with a list of tuples for bounds and its default options."""
    rng = np.random.default_rng(0)
    centre, lower = rng.standard_normal(size), -0.5 - rng.random(size)
    upper = lower + 2 if form == "pairs" else None
    highs = [None] * size if upper is None else upper.tolist()
    pairs = list(zip(lower.tolist(), highs, strict=True))
    answer, x0 = np.clip(centre, lower, upper), np.zeros(size)

    def fun_and_jac(x: Array) -> tuple[float, Array]:
        offset = x - centre
        return float(offset @ offset), 2 * offset

    def run(method: Any) -> Record:
        start = time.process_time()
        result = optimize.minimize(fun_and_jac, x0, jac=True, bounds=pairs, method=method)
        seconds, error = time.process_time() - start, np.abs(result.x - answer).max()
        return {
            "outcome": "solved" if error <= _TOLERANCE else "stopped",
            "n": size,
            "time": seconds,
            "evaluations": result.nfev,
            "error": error,
        }

    return {"ours": partial(run, pnkhb.minimize), "peer": partial(run, "L-BFGS-B")}
