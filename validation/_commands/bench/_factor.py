"""Races to a relative gap on quadratics whose Hessian is a diagonal plus a few factors."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds

import pnkhb
from validation._commands.bench import _reference
from validation._commands.bench._comparison import ratio, solved
from validation._commands.bench._large import GAP
from validation._commands.bench._report import MISSING, Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import label, race
from validation._commands.bench._suite import Suite
from validation.problems._problem import Array, Problem

FACTORS = 30


class FactorQuadratic(Problem):
    """xᵀ(diag(d) + FFᵀ)x/2 − bᵀx over x ≥ 0, from x = 0."""

    def __init__(self, name: str, diagonal: Array, factors: Array, linear: Array) -> None:
        self.name, self._diagonal, self._factors, self._linear = name, diagonal, factors, linear
        self.x0 = np.zeros(len(linear))
        self.bounds = Bounds(np.zeros(len(linear)), np.full(len(linear), np.inf))

    def fun_and_jac(self, x: Array) -> tuple[float, Array]:
        image = self.hessp(x, x)
        return float(x @ (image / 2 - self._linear)), image - self._linear

    def fun(self, x: Array) -> float:
        return self.fun_and_jac(x)[0]

    def jac(self, x: Array) -> Array:
        return self.fun_and_jac(x)[1]

    def hessp(self, x: Array, v: Array) -> Array:
        return self._diagonal * v + self._factors @ (v @ self._factors)

    def hess(self, x: Array) -> pnkhb.FactorMetric:
        return pnkhb.FactorMetric(self._diagonal, self._factors)


def portfolio(size: int) -> FactorQuadratic:
    """Markowitz's long-only portfolio under a factor model of risk, in annual figures.

    The market has a volatility of 16% and betas near 1. The other factors have 8% down to 2%, and
    each asset has 10% to 60% of its own. Returns are the market's premium plus noise.
    """
    random = np.random.default_rng(0)
    loadings = random.standard_normal((size, FACTORS))
    loadings[:, 0] = 1 + 0.3 * loadings[:, 0]
    volatilities = np.append(0.16, np.geomspace(0.08, 0.02, FACTORS - 1))
    returns = 0.05 * loadings[:, 0] + 0.03 * random.standard_normal(size)
    own = random.uniform(0.1, 0.6, size)
    return FactorQuadratic("portfolio", own**2, loadings * volatilities, returns)


def svm(size: int) -> FactorQuadratic:
    """The dual of a linear support vector machine, with the squared hinge loss and C = 1."""
    random = np.random.default_rng(0)
    features = random.standard_normal((size, FACTORS))
    scores = features @ random.standard_normal(FACTORS) + random.standard_normal(size)
    signed = np.sign(scores)[:, None] * features
    return FactorQuadratic("svm", np.full(size, 0.5), signed, np.ones(size))


_PROBLEMS = {"portfolio": portfolio, "svm": svm}


class Factor(Suite):
    summary = "time to a relative gap of 1e-6 where hess returns a FactorMetric"
    solvers = ("pnkhb", "pnkhb-gradient", "lbfgsb")
    other_solvers = ("lbfgsb-5", "lbfgsb-20", "lbfgsb-50")
    fields = ("n", "optimum", "gap")

    def problems(self) -> list[str]:
        return list(_PROBLEMS)

    def prepare(self, problem: str) -> Callable[[str], Record]:
        built = _PROBLEMS[problem](1000 if self.small else 100_000)
        known = _reference.reference(self.folder, problem, built, convex=True)
        target = known["optimum"] + GAP * (known["start"] - known["optimum"])

        def measure(solver: str) -> Record:
            cap = self.cap(solver)
            record = race(built, solver, lambda x, value, _: value <= target, max_time=cap)[0]
            lowest = min(record["fun"], known["start"])
            return record | {"optimum": known["optimum"], "gap": _reference.gap(known, lowest)}

        return measure

    def current(self, results: Results) -> Results:
        return _reference.current(self.folder, results)

    def report(self, results: Results) -> list[Part]:
        rows = []
        for name in self.measured(results):
            runs = {solver: own.get(name) for solver, own in results.items()}
            size = next(run["n"] for run in runs.values() if run)
            speed_up = ratio(runs.get("lbfgsb"), runs.get("pnkhb"), "time")
            rows.append([name, f"{size:,}", *map(_time, runs.values()), speed_up])
        caption = f"CPU seconds to a relative gap of {GAP:.0e}, with {FACTORS} factors."
        return [Table(caption, ["Problem", "n", *map(label, results), "L-BFGS-B over pnkhb"], rows)]


def _time(run: Record | None) -> str:
    if run is None:
        return MISSING
    seconds = number(run["time"])
    return seconds if solved(run) else f"{seconds}, {run['outcome']} at {run['gap']:.0e}"
