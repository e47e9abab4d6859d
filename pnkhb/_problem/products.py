"""The Hessian times a vector, from gradients at points of the box."""

from collections.abc import Callable

import numpy as np

from pnkhb._arrays import Array, every
from pnkhb._parallel.reducer import Reducer, largest
from pnkhb._problem.box import Box


def product_over(
    step: float,
    gradient_at: Callable[[Array], Array],
    x: Array,
    gradient: Array,
    vector: Array,
    box: Box,
    reducer: Reducer,
) -> Array:
    """(g(x + step·vector) − g(x))/step, from one or two more gradients, which it overwrites.

    The entries that a forward step would take out of the box are stepped backward instead.
    """
    ahead = step * vector
    ahead += x
    fits = (box.lower <= ahead) & (ahead <= box.upper)
    if not reducer.max(float(not every(fits))):
        return _change(gradient_at(ahead), gradient, step)
    del ahead  # Memory peaks here on a large problem, so each vector is made in place.
    product = None
    for part, signed in ((fits, step), (~fits, -step)):
        moved = vector * part
        if reducer.max(largest(moved)):
            moved *= signed
            moved += x
            change = _change(
                gradient_at(np.clip(moved, box.lower, box.upper, out=moved)), gradient, signed
            )
            with np.errstate(all="ignore"):
                product = change if product is None else np.add(product, change, out=product)
    return np.zeros(len(x)) if product is None else product


@np.errstate(all="ignore")
def _change(there: Array, here: Array, step: float) -> Array:
    there -= here
    there /= step
    return there
