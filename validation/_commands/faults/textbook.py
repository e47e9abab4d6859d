"""PNKH-B as a student would write it, with each formula a method that a fault can replace.

It is small, dense and slow, and emits the solver's own records, so `oracles.audit` follows it as it
does `pnkhb.minimize`. Faults planted here run inside a real iteration, and do not depend on how the
solver's private modules are arranged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

import pnkhb
from validation.problems._problem import Array


@dataclass
class Metric:
    """V(T − cI)Vᵀ + cI, unchecked: `pnkhb.LowRankMetric` would refuse most faults at the door."""

    V: Array
    T: Array
    shift: float

    def __matmul__(self, v: Array) -> Array:
        along = self.V.T @ v
        return self.V @ (self.T @ along - self.shift * along) + self.shift * v


def solve(matrix: Array, rhs: Array) -> Array:
    """NaN where a fault has made the matrix singular, so that the run goes on to be checked."""
    try:
        return np.linalg.solve(matrix, rhs).astype(float)
    except np.linalg.LinAlgError:
        return np.full(rhs.shape, np.nan)


def _restricted(hessp: Any, x: Array, free: Array, v: Array) -> Array:
    return free @ hessp(x, v @ free)


class Textbook:
    """A solver with `minimize`'s arguments."""

    rank, shift, armijo, maxiter = 6, 1.0, 1e-4, 4
    gtol, xtol, margin = 1e-6, 1e-12, 1e-6
    holds = False
    """Whether to hold variables by the augmented index."""
    preconditioned = False

    # The metric.

    def woodbury(self, H: Metric, rhs: Array, diagonal: Array) -> Array:
        """(H + diag(diagonal))⁻¹rhs."""
        E, core = H.shift + diagonal, H.T - H.shift * np.eye(len(H.T))
        scaled = H.V / E[:, None]
        small = np.eye(len(core)) + core @ H.V.T @ scaled
        return rhs / E - scaled @ solve(small, core @ scaled.T @ rhs)

    def reorthogonalise(self, image: Array, basis: Array, images: Array) -> Array:
        for _ in range(2):
            image = image - images @ (basis.T @ image)
        return image

    def broke_down(self, coupling: float, size: float) -> bool:
        return coupling <= 1e-12 * size

    def lanczos(self, product: Callable[[Array], Array], g: Array) -> pnkhb.Lanczos:
        inverse = np.geomspace(0.2, 1, g.size) if self.preconditioned else np.ones(g.size)
        images = np.zeros((g.size, 0))
        diagonal: list[float] = []
        couplings: list[float] = []
        image = -g
        while len(diagonal) < min(self.rank, g.size):
            coupling = float(np.sqrt(image @ (inverse * image)))
            if self.broke_down(coupling, max(np.abs(diagonal), default=0.0)):
                break
            images = np.column_stack([images, image / coupling])
            basis = inverse[:, None] * images
            image = product(basis[:, -1])
            diagonal.append(float(basis[:, -1] @ image))
            image = image - diagonal[-1] * images[:, -1]
            image = image - coupling * images[:, -2] if couplings else image
            couplings.append(coupling)
            image = self.reorthogonalise(image, basis, images)
        T = np.diag(diagonal)
        T[1:, :-1] += np.diag(couplings[1:])
        basis, T = inverse[:, None] * images, T + np.tril(T, -1).T
        return pnkhb.Lanczos(basis=basis, images=images, tridiagonal=T, residual=np.nan)

    def definite(self, T: Array) -> Array:
        values, vectors = np.linalg.eigh(T)
        return T if (values > 0).all() else vectors * np.abs(values) @ vectors.T

    def choose_shift(self, T: Array) -> float:
        return self.shift

    def metric(self, run: pnkhb.Lanczos, T: Array) -> Metric:
        shift = self.choose_shift(T)
        if not self.preconditioned:
            return Metric(run.basis, T, shift)
        # W·T·Wᵀ + c(I − P), with P the projector on the basis, keeps Hs = −g.
        V = np.linalg.qr(np.hstack([run.basis, run.images]))[0]
        W = V.T @ run.images
        core = W @ T @ W.T + shift * np.diag(np.arange(V.shape[1]) >= len(T))
        return Metric(V, (core + core.T) / 2, shift)

    # The projection: Algorithm 1, on finite bounds.

    def rows(self, lower: Array, upper: Array) -> tuple[Any, Any]:
        return lower < upper, lower < upper

    def interior_done(self, residual: float, gap: float) -> bool:
        return residual < 1e-9 and gap < 1e-13

    def finish(self, H: Metric, y: Array, z: Array, free: Any) -> Array:
        """Solve on the face that the interior point has found."""
        columns = np.array([H @ axis for axis in np.eye(y.size)]).reshape(y.size, y.size)
        z[free] -= solve(columns[np.ix_(free, free)], (H @ (z - y))[free])
        return z

    def project(self, H: Metric, y: Array, lower: Array, upper: Array, steps: list[Any]) -> Array:
        """Each Newton step is added to `steps`."""
        below, above = self.rows(lower, upper)
        K = np.vstack([np.eye(y.size)[below], -np.eye(y.size)[above]])
        b, fixed = np.concatenate([lower[below], -upper[above]]), ~(below | above)
        z = (lower + upper) / 2
        w, lam = K @ z - b, np.ones(len(b))
        for _ in range(100):
            r, v = ~fixed * (H @ (z - y) - K.T @ lam), K @ z - b - w
            if not len(b) or self.interior_done(np.abs([*r, *v]).max(), w @ lam / len(b)):
                break
            target = 0.1 * w @ lam / len(b)
            pushed = (target - lam * (v + w)) / w
            rhs, diagonal = K.T @ pushed - r, np.abs(K).T @ (lam / w) + 1e30 * fixed
            if not np.isfinite(diagonal).all():
                return np.full(y.size, np.nan)
            dz = self.woodbury(H, rhs, diagonal)
            dw, dlam = K @ dz + v, pushed - lam / w * (K @ dz)
            length = 1 / max(1, np.max(-dw / w) / 0.995, np.max(-dlam / lam) / 0.995)
            steps.append(
                pnkhb.InteriorStep(
                    lower_rows=below,
                    upper_rows=above,
                    z=z,
                    slack=w,
                    multipliers=lam,
                    target=target,
                    dz=dz,
                    dslack=dw,
                    dmultipliers=dlam,
                    length=length,
                )
            )
            z, w, lam = z + length * dz, w + length * dw, lam + length * dlam
        side = K.T @ (lam > w)
        return self.finish(H, y, self.snap(z, side, lower, upper), (side == 0) & ~fixed)

    def snap(self, z: Array, side: Array, lower: Array, upper: Array) -> Array:
        return np.where(side > 0, lower, np.where(side < 0, upper, z))

    # The outer loop: Algorithm 2.

    def held_scale(self, held_gradient: Array, direction: Array) -> float:
        pull, reach = np.abs(held_gradient).max(initial=0), np.abs(direction).max(initial=0)
        return pull / reach if pull and reach else 1.0

    def next_step_size(self, accepted: float, first_passed: bool) -> float:
        return min(1.0, 1.5 * accepted) if first_passed else accepted

    def converged(self, x: Array, before: Array, optimality: float) -> bool:
        return optimality <= self.gtol

    def trial(
        self, H: Metric, y: Array, free: Any, lower: Array, upper: Array, steps: list[Any]
    ) -> tuple[Array, Any]:
        x, box = np.clip(y, lower, upper), (lower[free], upper[free])
        x[free] = z = self.project(H, y[free], *box, steps)
        force = H @ (z - y[free])
        return x, pnkhb.Projection(
            x=z,
            lower_multipliers=np.maximum(force, 0) * (z == box[0]),
            upper_multipliers=np.maximum(-force, 0) * (z == box[1]),
            residual=0.0,
            error=0.0,
            iterations=len(steps),
            converged=True,
            method="ipm",
        )

    def __call__(
        self,
        fun: Any,
        x0: Array,
        jac: Any,
        hessp: Any,
        bounds: Bounds,
        observer: Any,
        **ignored: Any,
    ) -> OptimizeResult:
        lower, upper = bounds.lb, bounds.ub
        x, size, success = x0, 1.0, False
        for iteration in range(self.maxiter):
            f, g = fun(x), jac(x)
            held = ((x <= lower + self.margin) & (g > 0)) | ((x >= upper - self.margin) & (g < 0))
            held &= self.holds
            free = np.eye(x.size)[~held]
            run = self.lanczos(partial(_restricted, hessp, x, free), g[~held])
            T = self.definite(run.tridiagonal)
            H, direction = self.metric(run, T), -run.basis @ solve(T, run.basis.T @ g[~held])
            held_scale = self.held_scale(g[held], direction)
            trials: list[pnkhb.Trial] = []
            for _ in range(8):
                y = x + size * (direction @ free - held * g / held_scale)
                steps: list[pnkhb.InteriorStep] = []
                z, projection = self.trial(H, y, ~held, lower, upper, steps)
                value = fun(z) if np.isfinite(z).all() else np.inf
                passed = value < f and value - f <= self.armijo * g @ (z - x)
                trials.append(
                    pnkhb.Trial(
                        step_size=size,
                        y=y,
                        x=z,
                        fun=value,
                        accepted=passed,
                        by_slope=False,
                        projection=projection,
                        interior=tuple(steps),
                    )
                )
                if passed:
                    break
                size /= 2
            step = pnkhb.Step(
                iteration=iteration,
                x=x,
                fun=f,
                gradient=g,
                lower=lower,
                upper=upper,
                held=held,
                held_scale=held_scale,
                metric=H,  # type: ignore[arg-type]
                scaling=np.ones(len(free)),
                lanczos=run,
                euclidean=False,
                escape=False,
                armijo=self.armijo,
                noise=0.0,
                trials=tuple(trials),
            )
            observer(step)
            if not passed:
                break
            x, size = z, self.next_step_size(size, len(trials) == 1)
            optimality = np.abs(x - np.clip(x - jac(x), lower, upper)).max()
            if success := self.converged(x, step.x, optimality):
                break
        return OptimizeResult(x=x, fun=fun(x), success=success)
