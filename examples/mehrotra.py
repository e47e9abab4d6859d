"""A variant of the textbook projection: Mehrotra's predictor and corrector.

It began as a copy of `oracles.textbook.project`. It gives each Newton step to its `observer`, so an
audit checks the inside of the method as well as its answers. Run it, or run pytest on it.
"""

import numpy as np
from numpy.linalg import norm

import oracles
import pnkhb
from validation.problems import Torsion


def woodbury(metric, diagonal, rhs):
    """Solve (H + diag(diagonal))u = rhs for H = V(T − cI)Vᵀ + cI. An infinite entry gives u = 0."""
    V, E, B = metric.V, metric.shift + diagonal, metric.T - metric.shift * np.eye(len(metric.T))
    small = np.eye(len(B)) + B @ (V.T / E) @ V
    return (rhs - V @ np.linalg.solve(small, B @ (V.T @ (rhs / E)))) / E


def mehrotra(metric, y, lower, upper, *, solve=woodbury, tol=1e-12, observer=None):
    # The unknown is d = z − y. Row k of the box is sign[k]·d[index[k]] − b[k] = w[k] ≥ 0.
    fixed = lower == upper
    below, above = np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
    index = np.r_[np.flatnonzero(below), np.flatnonzero(above)]
    sign = np.r_[np.ones(below.sum()), -np.ones(above.sum())]
    b, d = np.r_[(lower - y)[below], (y - upper)[above]], np.clip(y, lower, upper) - y
    if not d.any():
        return y
    if not b.size:
        return y + d - solve(metric, np.where(fixed, np.inf, 0), metric @ d)
    w = np.maximum(sign * d[index] - b, norm(d))
    lam = norm(metric @ d) * norm(d) / w

    def newton(aim):
        """The step towards w∘λ = aim, and the share of it at which w or λ would reach 0."""
        v = sign * d[index] - b - w
        p = (aim - lam * (v + w)) / w
        diagonal = np.where(fixed, np.inf, np.bincount(index, lam / w, y.size))
        dz = solve(metric, diagonal, np.bincount(index, sign * (lam + p), y.size) - metric @ d)
        dw, dlam = sign * dz[index] + v, p - lam / w * sign * dz[index]
        return dz, dw, dlam, 1 / max(1e-300, np.max(-dw / w), np.max(-dlam / lam))

    for _ in range(200):
        _, dw, dlam, reach = newton(0.0)
        reach = min(reach, 1.0)
        target = ((w + reach * dw) @ (lam + reach * dlam) / (w @ lam)) ** 3 * (w @ lam) / b.size
        correction = reach * dw * dlam
        dz, dw, dlam, reach = newton(target - correction)
        length = min(1.0, 0.99 * reach)
        if observer is not None:
            point = {"z": y + d, "slack": w, "multipliers": lam}
            move = {"dz": dz, "dslack": dw, "dmultipliers": dlam, "length": length}
            rows = {"lower_rows": below, "upper_rows": above}
            observer(
                pnkhb.InteriorStep(**rows, **point, **move, target=target, correction=correction)
            )
        d, w, lam = d + length * dz, w + length * dw, lam + length * dlam
        if w @ lam <= tol**2 * (d @ (metric @ d)):
            break
    return y + d


options = {"projection": mehrotra}


def audit(**changes):
    problem = Torsion(side=8)
    call = {"jac": problem.jac, "bounds": problem.bounds} | options | changes
    return oracles.audit(problem.fun, problem.x0, **call)


def test_every_step_of_a_run_is_right():
    report = audit()
    assert report, str(report)
    assert "interior_step" not in report.unchecked


def test_hard_projections_are_right():
    report = oracles.check_projector(mehrotra, examples=100)
    assert report, str(report)


if __name__ == "__main__":
    print(audit())
