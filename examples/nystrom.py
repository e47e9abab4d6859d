"""A curvature from a random sketch: the Nyström approximation of the Hessian, plus a diagonal.

With Ω random and Y = GΩ, the approximation of G is Y(ΩᵀY)⁺Yᵀ. It suits a Hessian with a few large
eigenvalues. The least eigenvalue that it finds stands for all those that it missed.
"""

import numpy as np

import oracles
import pnkhb
from validation.problems import Torsion


def nystrom(hessp, rank=20, seed=0):
    random = np.random.default_rng(seed)

    def curvature(x, gradient):
        probes, _ = np.linalg.qr(random.standard_normal((len(x), min(rank, len(x)))))
        images = np.column_stack([hessp(x, probe) for probe in probes.T])
        # Directions without clearly positive curvature are left out of the pseudoinverse.
        values, vectors = np.linalg.eigh(probes.T @ images)
        kept = values > 1e-10 * np.abs(values).max()
        if not kept.any():
            return pnkhb.FactorMetric(np.ones(len(x)))
        factors = images @ (vectors[:, kept] / np.sqrt(values[kept]))
        return pnkhb.FactorMetric(np.linalg.svd(factors, compute_uv=False)[-1] ** 2, factors)

    return curvature


def options(problem):
    return {"curvature": nystrom(problem.hessp)}


if __name__ == "__main__":
    problem = Torsion(side=8)
    arguments = {"jac": problem.jac, "bounds": problem.bounds}
    print(oracles.audit(problem.fun, problem.x0, **arguments, **options(problem)))
