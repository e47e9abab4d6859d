"""One projection in a `MatrixMetric`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pnkhb._arrays import Array
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._problem.box import Box
from pnkhb._projection.matrix.quadratic import Definite, Quadratic
from pnkhb._projection.matrix.solve import minimise
from pnkhb._records import InteriorStep, Projection


@np.errstate(all="ignore")
def nearest_point(
    metric: MatrixMetric, y: Array, box: Box, observer: Callable[[InteriorStep], object] | None
) -> Projection:
    """Pivoting starts from the face on which clipping puts y, or for an `observer` from the face
    that Algorithm 1 finds."""
    symmetric, factor = metric._factored
    definite, start = Definite(symmetric, np.ones(len(y), dtype=bool), factor), box.clip(y)
    gradient = definite.matrix @ (start - y)
    problem = Quadratic(definite, gradient, box.lower - start, box.upper - start)
    if observer is None:
        solution = minimise(problem, 0.0, np.sign(y - start).astype(np.int8))
    else:

        def log(step: InteriorStep) -> None:
            observer(replace(step, z=start + step.z))

        solution = minimise(problem, 0.0, None, log=log, mehrotra=False)
    x = box.land(start, solution.move)
    return problem.record(solution, x, definite.factorisations)
