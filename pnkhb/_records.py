"""What the solver tells an observer. Arrays in a record are never changed afterwards."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pnkhb._arrays import Array, Mask


@dataclass(frozen=True, eq=False, kw_only=True)
class Projection:
    """The minimiser of (z − y)ᵀH(z − y)/2 over lower ≤ z ≤ upper.

    Both multipliers are non-negative, are zero off their bound, and satisfy
    H(x − y) = lower_multipliers − upper_multipliers.

    A projection of your own need give only `x`. Multipliers that are not given are empty.
    """

    x: Array
    lower_multipliers: Array = field(default_factory=lambda: np.empty(0))
    upper_multipliers: Array = field(default_factory=lambda: np.empty(0))
    residual: float = np.nan
    """Largest violation of that equation, relative to the size of its terms."""
    error: float = np.nan
    """Estimate of ‖x − exact answer‖₂ / ‖x − y‖₂; `converged` is decided on it."""
    iterations: int = 0
    converged: bool = True
    method: str = "user"
    """What produced x: "dual", "ipm", "mehrotra", "pivoting", "euclidean" or "user"."""


@dataclass(frozen=True, eq=False, kw_only=True)
class InteriorStep:
    """One Newton step of Algorithm 1 or of Mehrotra's method, in the caller's units.

    The step (dz, dslack, dmultipliers) solves the linearisation of
    H(z − y) = Kᵀ·multipliers, Kz − b = slack and slack∘multipliers = target. K has a row +eᵢ with
    b = lowerᵢ for each i in `lower_rows`, then a row −eᵢ with b = −upperᵢ for each i in
    `upper_rows`. Variables with equal bounds are in neither, and do not move.
    """

    lower_rows: Mask
    upper_rows: Mask
    z: Array
    slack: Array
    multipliers: Array
    target: float
    dz: Array
    dslack: Array
    dmultipliers: Array
    length: float
    """The fraction of the step that was taken."""
    correction: Array | None = None
    """Mehrotra's second-order term, one entry for each row of K: the step then aims at
    slack∘multipliers = target − correction. None for a step of Algorithm 1."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Lanczos:
    """A Lanczos run on the Hessian G of the free variables, started at their gradient.

    With M⁻¹ the preconditioner, images = M·basis, basisᵀ·images = I and
    basisᵀ·G·basis = tridiagonal. Without a preconditioner, `images` is `basis`.
    """

    basis: Array
    images: Array
    tridiagonal: Array
    """As computed. The metric differs from it only where a Ritz value is not positive."""
    residual: float
    """Relative residual of the Newton equation at the Krylov step."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Secant:
    """The data of a quasi-Newton metric, over all variables.

    The metric is the free rows and columns of the BFGS matrix that these pairs, oldest first, make
    of shift·diag(scaling)², or of a multiple of the preconditioner if that is an operator.
    """

    steps: Array
    """Each row is a positive multiple of an accepted step of this run, or of the one it resumes."""
    changes: Array
    """The same multiples of their changes in gradient, or 0 where a variable did not move."""
    scaling: Array
    """On the free variables it is the step's own `scaling`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Trial:
    """One point on the projected arc. `y` and `x` cover all variables."""

    step_size: float
    """The paper's μ."""
    y: Array
    """The point before projection: the step's x − μH⁻¹g."""
    x: Array
    fun: float
    """f(x); infinite where f or its gradient is not finite, or where x was not evaluated."""
    accepted: bool
    by_slope: bool
    """The change in f was within the step's `noise`, so Armijo's test was made on the
    trapezoid estimate (g + g(x))ᵀd/2 of it."""
    projection: Projection
    """Of the free variables, in the step's scaled coordinates. Held variables are clipped."""
    interior: tuple[InteriorStep, ...] = ()
    """With `record_interior=True`, the interior-point steps behind `projection`, in order and in
    its coordinates."""
    gradient: Array | None = None
    """The gradient at x, if the search took it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """One outer iteration: where it began, its metric H, and each trial in order.

    H is block diagonal. On the free variables it is S·metric·S with S = diag(scaling), so a
    trial's projection is that of scaling∘y onto [scaling∘lower, scaling∘upper] in `metric`.
    On the held variables it is held_scale·I. Under MPI each array is this rank's shard.
    """

    iteration: int
    """Accepted steps before this one."""
    x: Array
    fun: float
    gradient: Array
    lower: Array
    upper: Array
    held: Mask
    held_scale: float
    """The paper's ν."""
    metric: Any
    """A `LowRankMetric`, or a `MatrixMetric` if the step is in a matrix."""
    scaling: Array
    """One positive number for each free variable."""
    lanczos: Lanczos | None
    """The run behind the metric, in unscaled coordinates; None for a quasi-Newton metric."""
    euclidean: bool
    """The trials were clipped instead of projected in H, as in the PNCG baselines."""
    escape: bool
    """The step leaves a saddle: H is the identity, y = x + μ·(a direction of negative curvature),
    and a trial passes if f falls."""
    armijo: float
    noise: float
    """The solver's allowance for rounding in f."""
    trials: tuple[Trial, ...]
    """At most one is accepted. It is the last unless a longer step was tried and rejected."""
    curvature: str | None = None
    """What made the metric: "lbfgs", "lanczos", "hessian" or "user". None for an escape."""
    pairs: int = 0
    """How many secant pairs the metric holds. They are the latest that the run has kept."""
    capacity: int = 0
    """The most pairs that it could hold."""
    diagonal_pairs: int | None = None
    """How many of the latest pairs the learnt diagonal has seen; None if none is being learnt."""
    preconditioned: bool = False
    """`precond` shaped the metric. If one was given and did not, the result's message says why."""
    secant: Secant | None = None
    """The pairs behind a quasi-Newton metric."""
    matrix_error: float = 0.0
    """What a metric that is a matrix claims of itself, less its diagonal `added`. At 0 it is what
    `hess` returned at x. Otherwise its product with a random vector is the Hessian's at x, to this
    relative error. An infinite error claims nothing."""
