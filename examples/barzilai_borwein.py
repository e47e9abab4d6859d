"""A curvature of one number: the Barzilai-Borwein estimate sᵀy/sᵀs, times the identity.

Projecting in it is clipping, so the run is the spectral projected gradient method with a monotone
search. Race it with `python -m validation bench large --small --variant` and this file's name.
"""

import numpy as np

import oracles
import pnkhb
from validation.problems import Torsion


class BarzilaiBorwein:
    def __init__(self):
        self.curvature = None

    def __call__(self, x, gradient):
        # Before any step, make the first one at most 1 long.
        curvature = self.curvature or np.abs(gradient).max() or 1.0
        return pnkhb.FactorMetric(np.full(len(x), curvature))

    def update(self, step, gradient_change):
        rise = step @ gradient_change
        if rise > 0:  # Where f is not convex along the step, keep the last estimate.
            self.curvature = rise / (step @ step)


def options(problem):
    return {"curvature": BarzilaiBorwein()}


if __name__ == "__main__":
    problem = Torsion(side=12)
    arguments = {"jac": problem.jac, "bounds": problem.bounds}
    print(oracles.audit(problem.fun, problem.x0, **arguments, **options(problem)))
