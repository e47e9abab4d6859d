"""The curvature models that the loop can be given."""

import numpy as np

from pnkhb._arc import Arc, MetricArc
from pnkhb._arrays import Array, Mask
from pnkhb._box import Box
from pnkhb._curvature.krylov import krylov_shape
from pnkhb._curvature.pairs import Pairs
from pnkhb._curvature.secant import SecantArc
from pnkhb._objective import Objective, Point
from pnkhb._options import Options
from pnkhb._reducer import Reducer
import os
RECENT=int(os.environ.get("RECENT",5))

class Curvature:
    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self.objective, self.box, self.options, self.reducer = objective, box, options, reducer
        size = len(box.lower)
        total = int(reducer.sum(size))
        self.pairs = Pairs(options.rank or min(max(600_000 // total, 8), 40), size, reducer)
        self.shift = None
        self._still = options.active_set != "boundary" and not options.margin

    def arc(self, point: Point, held: Mask) -> Arc:
        options, reducer = self.options, self.reducer
        if options.curvature == "lanczos" or (options.precond and options.curvature == "auto"):
            forcing = None if options.preset == "paper" else float(os.environ.get("FORCE",0.1))
            shape = krylov_shape(
                self.objective, point, np.flatnonzero(~held), reducer,
                rank=options.rank or 50, shift=options.shift, forcing=forcing,
            )  # fmt: skip
            return MetricArc(point, held, self.box, reducer, shape, options.projection)
        pairs = self.pairs
        products = pairs.products(point.gradient, held, None)
        if pairs.count:
            self.shift = float((products.changes.diagonal() + products.held.diagonal()[pairs.count:])[pairs.order[-RECENT:]].min())
        shift = options.shift or self.shift or products.square**0.5 or 1.0
        arc = SecantArc(point, held, self.box, reducer, pairs, products, shift)
        return arc if self._still and options.projection == "auto" else arc.certified(options.projection)

    def learn(self, arc: Arc, new: Point, move: Array, curvature: float) -> None:
        if not isinstance(arc,MetricArc) or arc.shape().lanczos is None:
            self.pairs.add(move, arc.point.gradient, new.gradient, curvature, self._still)

    def recover(self) -> bool:
        had = self.pairs.count > 0
        self.pairs.forget()
        return had
