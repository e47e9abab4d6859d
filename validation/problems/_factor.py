"""Quadratics whose Hessian is a diagonal plus a few factors."""

import numpy as np
from scipy.optimize import Bounds

import pnkhb
from validation.problems._joint import Quadratic
from validation.problems._problem import Array

FACTORS = 30


class FactorQuadratic(Quadratic):
    """xᵀ(diag(d) + FFᵀ)x/2 − bᵀx over x ≥ 0, from x = 0."""

    def __init__(self, name: str, diagonal: Array, factors: Array, linear: Array) -> None:
        self.name, self._diagonal, self._factors, self._load = name, diagonal, factors, linear
        self.x0 = np.zeros(len(linear))
        self.bounds = Bounds(np.zeros(len(linear)), np.full(len(linear), np.inf))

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
