"""The lesson on when projecting in the metric beats clipping, in a thousand variables."""

from functools import partial
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import Bounds, OptimizeResult

import oracles
import pnkhb
from validation._commands.learn import explorers
from validation._commands.learn.drawing import BLUE, GREEN, GREY, INK, ORANGE, chart, legend
from validation._commands.learn.lesson import Demonstration, Lesson

SIZE, RANK, STEPS = 1000, 20, 6
STIFFNESSES = tuple(10.0**power for power in range(7))
COUNTS = (2, 5, 10, 15, 20, 30, 100)
_FEW, _MANY, _STIFFEST = 10, COUNTS[-1], STIFFNESSES[-1]
_SPARE = 10
"""Lanczos steps beyond the number of stiff directions, in the runs whose rank is ample."""
_GTOL = 1e-4
"""On the stiffest problem, this is about nine digits of the first gradient."""


class Trough:
    """(x − b)ᵀG(x − b)/2 on [−1, 1]ⁿ. G is about the identity, plus `count` stiff directions."""

    def __init__(self, stiffness: float, count: int, dense: bool) -> None:
        random = np.random.default_rng(0)
        self._bottom = random.standard_normal(SIZE)
        self._gentle = np.linspace(0.5, 1.5, SIZE)
        self._stiff = stiffness * np.geomspace(1, 0.1, count)
        self._directions = np.eye(SIZE, count)
        if dense:
            self._directions = np.linalg.qr(random.standard_normal((count, SIZE)).T)[0]

    def solve(self, projection: Literal["auto", "euclidean"], **options: Any) -> OptimizeResult:
        usual: dict[str, Any] = {"preset": "paper", "rank": RANK, "maxiter": STEPS, "gtol": _GTOL}
        return pnkhb.minimize(
            self._fun_and_jac,
            np.zeros(SIZE),
            jac=True,
            hessp=lambda _, v: self._times(v),
            bounds=Bounds(-1, 1),
            projection=projection,
            **usual | options,
        )

    def _times(self, v: np.ndarray) -> np.ndarray:
        return self._gentle * v + self._directions @ (self._stiff * (v @ self._directions))

    def _fun_and_jac(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = self._times(x - self._bottom)
        return float((x - self._bottom) @ gradient / 2), gradient


class Race(NamedTuple):
    """Two runs that differ only in the projection."""

    metric: OptimizeResult
    clipped: OptimizeResult
    outside: int
    """How many variables the first step aims outside the box."""

    @property
    def gain(self) -> float:
        return float(self.clipped.history[1]["fun"] / self.metric.history[1]["fun"])


def race(stiffness: float, count: int, dense: bool, **options: Any) -> Race:
    trough = Trough(stiffness, count, dense)
    steps: list[pnkhb.Step] = []
    clipped = trough.solve("euclidean", observer=steps.append, **options)
    outside = int(np.count_nonzero(np.abs(steps[0].trials[0].y) > 1))
    return Race(trough.solve("auto", **options), clipped, outside)


def when_it_wins() -> Lesson:
    races = {case: race(*case) for case in product(STIFFNESSES, COUNTS, (True, False))}
    few, many = races[_STIFFEST, _FEW, True], races[_STIFFEST, _MANY, True]
    aligned, soft = races[_STIFFEST, _FEW, False], races[1.0, _FEW, True]
    shifted = [race(each, _FEW, True, shift=1.0, maxiter=1).gain for each in STIFFNESSES]
    ample = [race(_STIFFEST, count, True, rank=count + _SPARE, maxiter=1) for count in COUNTS]

    by_stiffness, axes = chart("stiffness", "gain after one step", log=True)
    for dense, name, style, colour in (True, "dense", "o-", BLUE), (False, "on axes", "s--", GREEN):
        gains = [races[each, _FEW, dense].gain for each in STIFFNESSES]
        axes.plot(STIFFNESSES, gains, style, color=colour, lw=2, label=name)
    axes.plot(STIFFNESSES, shifted, ":", color=INK, lw=2, label="dense, shift 1")
    _gain_axes(axes)

    by_count, axes = chart("dense stiff directions", "gain after one step", log=True)
    gains = [races[_STIFFEST, count, True].gain for count in COUNTS]
    axes.plot(COUNTS, gains, "o-", color=ORANGE, lw=2, label=f"rank {RANK}")
    gains = [each.gain for each in ample]
    axes.plot(COUNTS, gains, "s--", color=BLUE, lw=2, label=f"rank = directions + {_SPARE}")
    axes.axvline(RANK, color=INK, ls=":")
    _gain_axes(axes)
    axes.set_xticks(COUNTS, list(map(str, COUNTS)))
    axes.set_xticks([], minor=True)

    def stationary(result: OptimizeResult) -> oracles.Finding:
        ones = np.ones(SIZE)
        return oracles.check_stationarity(result.x, result.jac, -ones, ones, gtol=_GTOL)

    runs = {
        case: {
            "metric": [entry["fun"] for entry in each.metric.history],
            "clipped": [entry["fun"] for entry in each.clipped.history],
            "outside": each.outside,
        }
        for case, each in races.items()
    }
    return Lesson(
        anchor="when-it-wins",
        title="When the metric beats clipping",
        claim="Projecting wins when a few stiff directions fit in the rank, and couple the "
        "variables that hit their bounds.",
        formulas=[
            (r"G = D + \sum_k s_k\, u_k u_k^T", "G = D + Σ sₖuₖuₖᵀ"),
            (
                r"f(b + \delta) - f(b) = \delta^T D\, \delta / 2 + \sum_k s_k (u_k^T \delta)^2 / 2",
                "f(b + δ) − f(b) = δᵀDδ/2 + Σ sₖ(uₖᵀδ)²/2",
            ),
        ],
        reasons=[
            f"Take a quadratic in {SIZE:,} variables whose Hessian is a gentle diagonal D, near 1, "
            "plus a few stiff directions u. Its bottom b has f = 0 and lies outside the box in a "
            "third of the variables. Coming back is a move δ, and f rises with each stiffness s "
            "times the square of δ's part along u. The gain is f after one clipped step (PNCG) "
            "over f after one projected step (PNKH-B).",
            "Clipping takes the shortest δ and pays whatever part of it lies along u. If u is "
            "dense, the projection moves each free variable a little to cancel that part, and "
            "pays nothing for stiffness. If u is an axis, no other variable can help, and the two "
            "rules do the same for it.",
            "All this needs a step that aims near b. Lanczos finds the stiff directions first, "
            "about one for each product, and only the products that are left go to the gentle "
            "ones, along which most of the way lies. If none are left, the step is short. Its aim "
            "y then hardly leaves the box, and with nothing to project the two rules agree.",
            "With nothing stiff, the paper's projection loses the first step. Outside the Lanczos "
            "space its metric is the shift, 0.001, where the true curvature is 1. Moves there "
            "look free, so it makes large ones. A shift near the true curvature removes the loss.",
        ],
        sound=Demonstration(
            text=f"With {_FEW} dense stiff directions and rank {RANK}, the gain grows from "
            f"{soft.gain:.2f} at stiffness 1 to {few.gain:,.0f} at 10⁶, where projecting needs "
            f"{few.metric.nit} steps in all. Along the axes the gain there is {aligned.gain:.2f}.",
            checks={
                f"Dense and projected, at step {few.metric.nit}": stationary(few.metric),
                f"On axes and clipped, at step {aligned.clipped.nit}": stationary(aligned.clipped),
            },
            figure=legend(by_stiffness),
            caption="Above the grey line, projecting wins. Clipping's loss grows in proportion to "
            "the stiffness, and the projection's does not grow.",
        ),
        broken=Demonstration(
            text=f"Clip on the dense problem, and after {few.clipped.nit} steps f is "
            f"{few.clipped.fun:,.0f} and not {few.metric.fun:.0f}. Or keep the projection, but "
            f"give it {_MANY} stiff directions, which use up the rank. The first y is then "
            f"outside the box in {many.outside} variables and not {few.outside}, and the gain is "
            f"{many.gain:.2f}.",
            checks={
                f"Dense and clipped, at step {few.clipped.nit}": stationary(few.clipped),
                f"{_MANY} directions, projected, at step {many.metric.nit}": stationary(
                    many.metric
                ),
            },
            figure=legend(by_count),
            caption="At stiffness 10⁶. Past the dotted line the step is too short to need "
            "projecting. A rank above the number of directions brings back the long step, and "
            "with it the gain.",
        ),
        explorer=partial(explorers.races, runs=runs, first=(_STIFFEST, _FEW), steps=STEPS),
    )


def _gain_axes(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.axhline(1, color=GREY, lw=1, zorder=0)
