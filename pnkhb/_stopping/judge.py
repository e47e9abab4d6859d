"""What a run does next. The judge is a pure function: it evaluates nothing and changes nothing."""

from enum import Enum, auto
from typing import NamedTuple

from pnkhb._parallel.reducer import largest
from pnkhb._problem.point import Point
from pnkhb._status import Status
from pnkhb._stopping import messages
from pnkhb._stopping.evidence import Limits, Look
from pnkhb._stopping.progress import Progress
from pnkhb._stopping.tolerances import Tolerances

_CERTAIN = 50
"""A differenced gradient, with its error bound added, must pass this many times gtol. That leaves
a factor of 2 in hand for the promise that the true gradient passes 100 times gtol."""


class Next(Enum):
    STEP = auto()
    """Search along the model's arc."""
    ESCAPE = auto()
    """Follow the way down that the look has found."""
    LOOK = auto()
    REFINE = auto()
    """Take the gradient again, more accurately or with its errors measured."""
    RECOVER = auto()
    """Change the model after a failed search."""
    ADOPT = auto()
    """Offer the model what the look has measured."""
    RESIZE = auto()
    """Start afresh from here, since the look has found the variables' sizes far too large."""


class Ending(NamedTuple):
    status: Status
    notes: tuple[str, ...] = ()
    """Sentences for the result's message."""


def judge(
    point: Point, look: Look | None, progress: Progress, tolerances: Tolerances
) -> Next | Ending:
    """`look` is the one that was taken at this point, if any."""
    if progress.failure is not None:
        has_values = progress.failure is not Status.NOT_FINITE
        return Next.REFINE if has_values and progress.may_refine else Next.RECOVER
    ending = progress.ending or (Status.MAXITER if progress.steps >= tolerances.maxiter else None)
    unmeasured = point.provisional and progress.may_refine
    if ending is None:
        if unmeasured and progress.level and point.error is None:
            return Next.REFINE
        if look is None and not _calls_for_a_look(point, progress, tolerances):
            return Next.STEP
    elif ending is Status.UNBOUNDED or (
        ending not in tolerances.looked_at and progress.optimality > tolerances.gtol
    ):
        return Ending(ending)
    if unmeasured:
        return Next.REFINE
    return Next.LOOK if look is None else _weigh(point, look, progress, tolerances, ending)


def limits_for(point: Point, look: Look, progress: Progress, tolerances: Tolerances) -> Limits:
    """The fine ones, if Newton's steps can go on from the look."""
    can_step = progress.ending is None and progress.steps < tolerances.maxiter
    can_step &= not (progress.blind and progress.optimality > tolerances.gtol)
    fine = can_step and tolerances.newton and look.exact and not look.noisy
    return tolerances.limits(point, progress, exact=look.exact, fine=fine)


def _calls_for_a_look(point: Point, progress: Progress, tolerances: Tolerances) -> bool:
    """The cheap test. It is stricter than gtol's, whose clipping passes a huge f in a small box.

    Slopes that are lost in rounding may still happen to pass a gtol that the user has named.
    """
    if progress.norm > tolerances.gtol:
        if progress.blind and point.error is not None:
            return True
        if tolerances.named or not progress.blind:
            return False
    finest = tolerances.limits(point, progress, exact=True, fine=True)
    return not point.excess() or progress.look_is_due(max(finest.decrement, finest.floor))


def _weigh(
    point: Point, look: Look, progress: Progress, tolerances: Tolerances, ending: Status | None
) -> Next | Ending:
    """The run has a reason to stop, which must stand up to the look."""
    holds = _gtol_holds(point, progress, tolerances)
    limits = limits_for(point, look, progress, tolerances)
    negligible = limits.allow(look) and not point.provisional
    if negligible and (holds or (look.conclusive and not tolerances.named)):
        return Ending(Status.CONVERGED, messages.of_success(look, holds=holds))

    may_step = ending in (None, Status.STALLED) and progress.steps < tolerances.maxiter
    if may_step and look.smaller is not None:
        return Next.RESIZE
    if may_step and look.way is not None and tolerances.escapes:
        # While Newton's step has more to gain, it is the safer way down.
        steep = look.hessian is not None and look.decrement > max(limits.decrement, limits.floor)
        if ending is Status.STALLED or look.noisy or not (steep and tolerances.newton):
            return Next.ESCAPE
    # What is left is hidden by the errors of the gradient, or else gtol is.
    hidden = look.noisy or (negligible and point.error is not None and progress.blind)
    if progress.may_refine and (hidden or ending is Status.STALLED):
        return Next.REFINE
    if may_step and not hidden and (look.way is None or tolerances.escapes):
        if not progress.heeded:
            return Next.ADOPT
        if ending is None:
            return Next.STEP
    if ending not in (None, Status.STALLED):
        return Ending(ending)
    notes = messages.of_stall(point, look, tolerances.gtol, negligible=negligible)
    return Ending(Status.STALLED, notes)


def _gtol_holds(point: Point, progress: Progress, tolerances: Tolerances) -> bool:
    if progress.optimality > tolerances.gtol or point.error is None:
        return progress.optimality <= tolerances.gtol
    ends = (point.gradient + point.error, point.gradient - point.error)
    worst = max(largest(tolerances.box.residual(point.x, end)) for end in ends)
    return worst <= _CERTAIN * tolerances.gtol
