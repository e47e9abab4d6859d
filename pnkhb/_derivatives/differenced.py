"""An evaluator whose gradient comes from values of f."""

from typing import Any

import numpy as np

from pnkhb._arrays import Array, Index, some
from pnkhb._derivatives.differences import Calibration, Differences, Steps
from pnkhb._derivatives.differencing import Differencing
from pnkhb._derivatives.intervals import Weighing
from pnkhb._derivatives.layout import Layout
from pnkhb._derivatives.sampler import Sampler
from pnkhb._problem.options import Options
from pnkhb._problem.point import Point

_ITSELF = Weighing(np.ones(1))
_SHORTENED = 1e-2
"""The share of its size by which a variable moves once its own interval has proved too long."""
_NOT_ANALYTIC = (
    'fun does not carry a complex x through to its value, as jac="cs" needs, so real differences '
    "were used."
)


class _OverGivenSteps(Point):
    def describe_error(self, error: float) -> str:
        return (
            "Differences over the steps in eps or finite_diff_rel_step leave an error of up "
            f"to {error:.0e} in the gradient. Leave them out, or give a gtol above that error."
        )


class Differenced(Differencing):
    """It takes the arguments of `Evaluator`. Its `jac` may name a scheme."""

    differenced = True

    def __init__(self, fun: Any, args: Any, jac: Any, *others: Any) -> None:
        super().__init__(fun, args, jac, *others)
        if self.reducer.distributed:
            raise ValueError("jac is needed with comm: differences would cost n global calls")
        functions, options, size = self._functions, self._options, len(self.box.lower)
        self._differences = Differences(
            self,
            Sampler(functions.fun, functions.args, functions, options.workers, self.notes),
            lambda f: float(f) if isinstance(f, float) else functions.values.number(f),
            Layout(size),
            jac,
            _given_steps(options, size),
            lambda: self.notes.setdefault(_NOT_ANALYTIC),
        )
        given = options.eps is not None or options.finite_diff_rel_step is not None
        self._kind = _OverGivenSteps if given else Point
        self._resumed: dict[str, Any] = {}

    @property
    def gradient_precision(self) -> float:
        return float(self.precision**0.5)

    @property
    def gradient_calls(self) -> int:
        differences = self._differences
        return 1 + differences.layout.calls * (1 if differences.complex else differences.order)

    def state(self) -> dict[str, Any]:
        state, known = self._differences.state(), self._differences.calibration
        if known is None or self.best is None:
            return state
        return state | {
            "calibration": np.array([known.x, known.errors[:, 0], known.reach]),
            "calibration_f": np.array([known.fun, self._differences.noise[0]]),
            "calibration_check": self.best.fun,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._differences.restore(state)
        self._resumed = state

    def point(self, x: Array, value: float) -> Point:
        differences, state, self._resumed = self._differences, self._resumed, {}
        # The errors of a resumed run still hold if its formulas and f at the start are the same.
        same = state.get("calibration_check") == value and state.get("order") == differences.order
        if same and "calibration" in state:
            (place, errors, reach), (fun, noise) = state["calibration"], state["calibration_f"]
            differences.calibration = Calibration(place, float(fun), errors[:, None], reach)
            differences.noise = np.array([noise])
        return self._with_errors(x, value, differences.jacobian(x, np.array([value]), _ITSELF))

    def hessian_cost(self, count: int) -> float:
        return count if self._differences.complex else count * (count + 3) / 2 / self.gradient_calls

    def hessian_steps(self, x: Array) -> Array:
        """The central intervals, over which each slope changes by far more than its error."""
        return np.minimum(self._differences.intervals(x, 2), self.box.room(x) / 2)

    def second_differences(
        self, point: Point, which: Index, steps: Array
    ) -> tuple[Array, float] | None:
        """To the roomier side, from m(m + 3)/2 values. The `steps` may be shortened."""
        if self._differences.complex:
            return None
        x, box = point.x, self.box
        moves = x[which] + box.towards_room(x, 1.0)[which] * steps - x[which]
        rows, columns = np.triu_indices(len(which))

        def moved(*places: int) -> Array:
            probe = x.copy()
            for k in places:
                probe[which[k]] += moves[k]
            return box.clip(probe)

        sample = self._differences.sample
        single = np.array(sample(map(moved, range(len(which)))))
        double = np.array(sample(map(moved, rows.tolist(), columns.tolist())))
        with np.errstate(all="ignore"):
            single -= point.fun
            seconds = np.zeros((len(which), len(which)))
            seconds[rows, columns] = double - point.fun - single[rows] - single[columns]
            seconds[columns, rows] = seconds[rows, columns]
            # f is straight along each factor of a product, but not along two at once.
            sizes = self.sizes.at(x)[which]
            if some(long := (steps > sizes) & (np.abs(seconds) > abs(point.fun)).any(axis=0)):
                steps[long] = _SHORTENED * sizes[long]
                return self.second_differences(point, which, steps)
            least = np.abs(seconds.diagonal()).min(where=seconds.diagonal() != 0, initial=np.inf)
            noise = 2 * max(point.noise, self.precision * abs(point.fun)) / least
            return seconds / moves / moves[:, None], float(noise) if noise < 1 else 1.0

    def _values(self, point: Point) -> tuple[Array, Weighing]:
        return np.array([point.fun]), _ITSELF

    def _with_entries(self, point: Point, entries: Array) -> Point:
        return self._with_errors(point.x, point.fun, entries)

    def _with_errors(self, x: Array, value: float, entries: Array) -> Point:
        self.budget.njev += 1
        point, errors = self._kind(x, value, entries[:, 0]), self._differences.errors(x, value)
        point.provisional = errors is None
        if errors is not None or self._differences.complex:
            point.error = np.zeros(len(x)) if errors is None else errors[:, 0]
        if self._differences.calibration is not None:
            measured = self._differences.noise[0], self._differences.treads.max()
            point.noise = float(max(*measured, 2 * self.precision * abs(value)))
        return point


def _given_steps(options: Options, size: int) -> Steps | None:
    given = None
    for name, relative in (("finite_diff_rel_step", True), ("eps", False)):
        steps = getattr(options, name)
        if np.shape(steps) not in ((), (1,), (size,)):
            raise ValueError(f"{name} must be a scalar or have x0's shape {(size,)}")
        given = given if steps is None else Steps(name, np.asarray(steps), relative)
    return given
