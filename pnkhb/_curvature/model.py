"""The curvature models that the loop can be given."""

import numpy as np

from pnkhb._arc import Arc, MetricArc, Shape
from pnkhb._arrays import Array, Mask
from pnkhb._box import Box
from pnkhb._curvature.krylov import krylov_shape
from pnkhb._curvature.orthonormal import orthonormalise
from pnkhb._metric import LowRankMetric
from pnkhb._objective import Objective, Point
from pnkhb._options import Options
from pnkhb._reducer import Reducer


class Curvature:
    def __init__(self, objective: Objective, box: Box, options: Options, reducer: Reducer) -> None:
        self.objective, self.box, self.options, self.reducer = objective, box, options, reducer
        self.pairs: list[tuple[Array, Array]] = []

    def arc(self, point: Point, held: Mask) -> Arc:
        options, reducer = self.options, self.reducer
        free = np.flatnonzero(~held)
        if options.curvature == "lanczos":
            forcing = None if options.rank else 0.1
            shape = krylov_shape(
                self.objective, point, free, reducer,
                rank=options.rank or 50, shift=options.shift, forcing=forcing,
            )  # fmt: skip
        else:
            g = point.gradient[free]
            shift = float(np.sqrt(reducer.dot(g, g))) or 1.0
            rows = np.array([v[free] for pair in self.pairs for v in pair]).reshape(
                2 * len(self.pairs), len(free)
            )
            V, C = orthonormalise(rows, reducer)
            pairs = [
                (s, y)
                for s, y in zip(C.T[::2], C.T[1::2], strict=True)
                if s @ y > 1e-8 * np.linalg.norm(s) * np.linalg.norm(y)
            ]
            for s, y in pairs[-1:]:
                shift = float(y @ y / (s @ y))
            T = shift * np.eye(len(V))
            for s, y in pairs:
                Ts = T @ s
                T += np.outer(y, y) / (s @ y) - np.outer(Ts, Ts) / (s @ Ts)
            metric = LowRankMetric._trusted(
                V.T, T, shift, int(reducer.sum(len(free))), reducer.comm
            )
            inside = reducer.sum(V @ g)
            shape = Shape(metric, None, -(g - inside @ V) / shift - np.linalg.solve(T, inside) @ V)
        return MetricArc(point, held, self.box, reducer, shape, options.projection)

    def learn(self, old: Point, new: Point, move: Array) -> None:
        if self.options.curvature != "lanczos":
            self.pairs = [*self.pairs[-9:], (move, (new.gradient - old.gradient) * (move != 0))]

    def recover(self) -> bool:
        had, self.pairs = bool(self.pairs), []
        return had
