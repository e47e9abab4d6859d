"""Whether a tiny f is 0 at the answer, or belongs to data that are far smaller than the start.

A variable that has shrunk from 1 to 1e-15 still has a size of 1, and f is nothing beside what the
run has gained. If the answer is 0, those are the right scales. If the variable is an amplitude in
SI units, each difference dwarfs it, and the others seem to have no effect worth following.
A few values of f tell these cases apart.
"""

import math

import numpy as np

from pnkhb._arrays import Array, Mask, some
from pnkhb._derivatives.dense import SHRUNK
from pnkhb._parallel.reducer import largest
from pnkhb._problem.noise import NEAREST
from pnkhb._problem.probe import uneven_shares
from pnkhb._stopping.evidence import Look
from pnkhb._stopping.site import Site

_TINY = 1e-10
"""Above this, f is on the scale that gtol assumes."""
_VANISHED = 1e-80
"""Below this, f counts as 0."""
_CREPT = 1e-30
"""So it does below this if no variable has shrunk, since it may fall for ever, as exp(−x) does."""
_LEAST = 1e-37
"""No size is less, since many are stored in single precision."""
_MOVE = 0.1
"""The variables that have not shrunk are moved by up to this share of themselves."""
_DWARFED = 1e8
"""If f is 0 at the answer, that makes it at least this many times larger."""
_HEADING = 1e-2
"""A variable below this share of its size may be on its way to 0."""
_ROUNDED = 1e-13
"""A move up to this long may be lost in the rounding of terms of size 1."""
_ROUGH = 1e-3
"""A value of f is mere rounding if the noise over such moves is this share of it."""


def smaller_sizes(site: Site, look: Look) -> Array | None:
    """None if the run's scales stand. Otherwise new sizes, with 0 for those that have not shrunk.

    A new size is |x|, or the move that would double f if that is more.
    """
    point, box, reducer = site.point, site.box, site.reducer
    x, size = point.x, abs(point.fun)
    if not _VANISHED < size <= _TINY:
        return None
    under_floor = size <= site.limits.flat
    # A resumed run has lost its first sizes, but still counts on what it has gained.
    least = SHRUNK * np.maximum(site.sizes, 1.0 * (site.resumed and under_floor))
    small = (np.abs(x) < least) & ~box.fixed
    roots = point.influence if look.curvatures is None else np.sqrt(look.curvatures)
    with np.errstate(all="ignore"):
        doubling = 0.0 if roots is None else np.sqrt(size) / roots
    smaller = np.fmax(np.abs(x), np.where(doubling < least, doubling, 0.0))
    smaller *= small & (smaller > _LEAST)
    shrunk = reducer.max(float(some(smaller > 0)))
    if not (shrunk or (under_floor and size > _CREPT)) or _is_dwarfed(site, ~(small | box.fixed)):
        return None
    lengths = np.where((smaller > 0) & (doubling > 0), np.fmin(doubling, smaller), smaller)
    return None if shrunk and _vanishes(site, lengths) else smaller


def _vanishes(site: Site, lengths: Array) -> bool:
    """Whether f is 0 where the small variables are, but for the rounding of larger terms.

    f changes by about itself over their `lengths`, which are 0 for the others.
    """
    evaluator, point, box, reducer = site.evaluator, site.point, site.box, site.reducer
    origin = box.clip(point.x * (lengths == 0) * (np.abs(point.x) >= _HEADING * site.sizes))
    if abs(value := evaluator.value(origin)) <= _VANISHED:
        return True
    moves = lengths * math.sqrt(min(abs(value / point.fun), 1.0))
    if value == np.inf or reducer.max(largest(moves)) > _ROUNDED:
        return False
    noise = evaluator.noise_near(origin, value, moves / NEAREST)
    return noise is not None and noise > _ROUGH * abs(value)


def _is_dwarfed(site: Site, which: Mask) -> bool:
    """Whether f is nothing beside what a move of some variables makes it."""
    point, box, x = site.point, site.box, site.point.x
    if not site.reducer.max(float(some(which))):
        return False
    move = box.towards_room(x, uneven_shares(len(x), site.reducer) * _MOVE * x * which)
    return _DWARFED * abs(point.fun) <= site.evaluator.value(box.clip(x + move)) < np.inf
