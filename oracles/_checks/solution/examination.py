"""From the measurements at a point to the findings about it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oracles._checks.solution import kkt
from oracles._checks.solution.blind_spots import along_the_jacobian, is_on_kink
from oracles._checks.solution.descent import Arrival, Descent, finite_slopes, quadratic_model
from oracles._checks.solution.judgement import Judgement
from oracles._checks.solution.model import Spectrum
from oracles._checks.solution.problem import NotFinite, Point, Problem
from oracles._checks.solution.sample import sample_variables
from oracles._finding import Finding, Verdict, judge
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array, norm

_VERTEX = Spectrum(math.inf, 0.0, None, (), negative=False, settled=True)
_KINK = "f has a kink at x, as from an absolute value or a maximum, so derivatives cannot judge it"


@dataclass(frozen=True)
class Tolerances:
    xtol: float
    ftol: float
    gtol: float | None


def examine(
    problem: Problem, known: Judgement, answer: Array, tolerances: Tolerances, convex: bool
) -> Judgement:
    """Add to what is `known` all that needs derivatives."""
    count = int(problem.movable.sum())
    sampled = False
    if not problem.objective.has_gradient:
        known = _noting(known, "No gradient was given, so f was differenced.")
        # A product costs 4n values, and a verdict takes a few dense Hessians or 100 products.
        sampled = 4 * count * min(4 * count, 100) > problem.budget
    if sampled:
        chosen = sample_variables(problem, known.x, math.isqrt(problem.budget // 24))
        problem.lower = np.where(chosen, problem.lower, known.x)
        problem.upper = np.where(chosen, problem.upper, known.x)
    try:
        found = _measure(problem, known, answer, tolerances, convex and not sampled)
    except NotFinite as error:
        found = replace(known, findings=(*known.findings, _undecided("distance", str(error))))
    if is_on_kink(problem, known.x, known.fun):
        found = _at_kink(problem, found, tolerances)
    found = replace(found, calls=problem.calls)
    if not sampled:
        return found
    reason = (
        f"with no gradient, the budget covers only {np.count_nonzero(chosen)} of {count:,} "
        "variables; give jac or raise maxfun"
    )
    # What was measured with the other variables fixed can refute the answer, and nothing more.
    refutations = [
        f for f in found.problems if f.verdict is Verdict.FAIL and f not in known.findings
    ]
    return replace(
        _noting(known, "Only a sample of the variables was examined."),
        findings=(*known.findings, *refutations, _undecided("distance", reason)),
        minimiser=found.minimiser,
        distance=found.distance,
        gain=found.gain,
        calls=found.calls,
    )


def _measure(
    problem: Problem, known: Judgement, answer: Array, tolerances: Tolerances, convex: bool
) -> Judgement:
    x, box, xtol = known.x, (problem.lower, problem.upper), tolerances.xtol
    point = problem.point(x, known.fun)
    start = finite_slopes(problem, point)
    arrival, variation, model = Arrival(x, 0.0, np.zeros(x.size), start), 0.0, None
    if problem.movable.any():
        hessian, move = problem.hessian(start), problem.signs() * x
        variation = float(np.abs(start.gradient * move)[problem.movable].sum())
        variation += abs(float(move @ hessian.product(move))) / 2
        model = quadratic_model(problem, hessian, start, xtol)
        # The descent may use the whole budget, and the curvature at x is still to be measured.
        reserve = problem.budget // 4
        problem.calls += reserve
        arrival = Descent(problem, start, xtol, variation).run(model)
        problem.calls -= reserve
    reach = xtol * problem.size(x)
    active = kkt.active_bounds(point, box, arrival.x, reach)
    free = (active == 0) & problem.movable
    spectrum = model.spectrum(free) if model and free.any() else _VERTEX
    found = replace(
        known,
        **kkt.residuals(point, box, active),
        least_curvature=spectrum.least,
        largest_curvature=spectrum.largest,
        curvature_settled=spectrum.settled,
        flat_directions=spectrum.flat,
        negative_direction=spectrum.direction if spectrum.negative else None,
        minimiser=arrival.x,
        located=not arrival.obstacle and bool((arrival.doubt <= reach + abs(arrival.x - x)).all()),
        distance=norm(arrival.x - answer),
        gain=arrival.gain,
    )
    # A constant in f must not widen this, and an x that is right to xtol must not break it.
    magnitude = max(min(abs(point.value), variation), 1.0)
    allowed_gain = max(tolerances.ftol * magnitude, xtol**2 * variation)
    findings = [
        _check_distance(problem, answer, point, arrival, xtol),
        _check_gain(problem, point, arrival, allowed_gain),
    ]
    if all(findings) and spectrum.lost:
        findings += _check_valley(problem, start, arrival, free, variation, tolerances)
    if spectrum.negative and all(findings):
        findings.append(_undecided("curvature", "f curves downwards at x, though it does not fall"))
    elif spectrum.negative:
        findings.append(judge("curvature", -spectrum.least, 0, detail="f curves downwards at x"))
    if tolerances.gtol is not None:
        detail = f"the projected gradient is {found.optimality:.2g}, which is above gtol"
        findings.append(_failing(judge("stationarity", found.optimality, tolerances.gtol), detail))
    if convex:
        bound = _gap_bound(problem, point, arrival.last, box)
        if spectrum.negative or arrival.last.value < point.value - bound:
            findings.append(judge("convexity", math.inf, 0, detail="f is not convex, as declared"))
        else:
            found = replace(found, gap_bound=bound)
    return replace(found, findings=(*known.findings, *findings))


def _at_kink(problem: Problem, found: Judgement, tolerances: Tolerances) -> Judgement:
    """Only what values of f have shown still stands."""
    kept = [finding for finding in found.findings if finding.check == "feasible"]
    if found.minimiser is not None:
        fall = found.fun - problem.value(found.minimiser)
        allowed = tolerances.ftol * max(abs(found.fun), 1.0) + 4 * problem.blur(found.fun)
        kept.append(_failing(judge("gain", fall, allowed), f"f can fall by {fall:.2g}"))
        found = replace(found, gain=max(fall, 0.0))
    unknown: dict[str, Any] = {"least_curvature": math.nan, "largest_curvature": math.nan}
    unknown |= {"negative_direction": None, "gap_bound": None, "flat_directions": ()}
    found = _noting(found, f"{_KINK}.") if not all(kept) else found
    return replace(found, findings=(*kept, _undecided("smooth", _KINK)), located=False, **unknown)


def _check_valley(
    problem: Problem,
    start: Point,
    arrival: Arrival,
    free: Array,
    variation: float,
    tolerances: Tolerances,
) -> list[Finding]:
    """Where f is the small difference of huge terms, the rounding of its slopes can hide a valley
    that matters. Only a fit's Jacobian sees further."""
    x, value = arrival.last.x, arrival.last.value
    if (lowest := along_the_jacobian(problem, x, free)) is None:
        left = math.inf if problem.linearise is None else start.value - arrival.gain
        hidden = min(10 * EPS * variation, left)  # A fit's cost cannot fall below 0.
        if hidden <= tolerances.ftol * max(abs(value), 1.0):
            return []
        why = f"rounding could hide a fall of {hidden:.2g} along a flat direction"
        return [_undecided("gain", f"{why}; rescale x, or give the residuals and their Jacobian")]
    (there, least), sizes = lowest, problem.size(x)
    i = np.argmax(moves := np.abs(there - x) / sizes)
    if not value - least > tolerances.ftol * abs(value) + 4 * problem.blur(value):
        return []
    detail = f"f is {least:.6g} along a valley, where x[{i}] is {there[i]:.8g} and not {x[i]:.8g}"
    return [_failing(judge("distance", moves[i], tolerances.xtol), detail)]


def _check_distance(
    problem: Problem, answer: Array, start: Point, arrival: Arrival, xtol: float
) -> Finding:
    sizes = problem.size(answer)
    moves, doubts = np.abs(arrival.x - answer) / sizes, arrival.doubt / sizes
    # The part of the way that lowered f is evidence, however doubtful the last step is.
    last, way = arrival.last, np.abs(arrival.last.x - answer)
    seen = start.value - last.value > 4 * problem.blur(start.value)
    certain = way / sizes if seen else 0.0
    i = np.argmax(least := np.maximum(moves - doubts, certain))
    if least[i] > xtol:
        detail = f"x[{i}] is {answer[i]:.8g}, but f is lower with it at {arrival.x[i]:.8g}"
        detail += f", and {arrival.obstacle}" if arrival.obstacle else ""
        return judge("distance", moves.max(), xtol, detail=detail)
    finding = judge("distance", (moves + doubts).max(), xtol)
    if finding and not arrival.obstacle:
        return finding
    i = np.argmax(moves + doubts)
    vague = f"x[{i}] can be located only to within {arrival.doubt[i]:.2g}"
    if not problem.objective.has_gradient:
        vague += ", because differences of f are lost in its noise; give jac or loosen xtol"
    elif problem.remaining < problem.budget / 2:
        vague += " on this budget; raise maxfun or loosen xtol"
    else:
        vague += ", because of rounding in the gradient; loosen xtol"
    return replace(finding, verdict=Verdict.INCONCLUSIVE, detail=arrival.obstacle or vague)


def _check_gain(problem: Problem, point: Point, arrival: Arrival, allowed: float) -> Finding:
    blur = 0.0 if problem.objective.has_gradient else problem.blur(point.value)
    finding = judge("gain", arrival.gain, allowed + blur)
    if finding and blur > allowed:
        return _undecided("gain", f"rounding or noise of {blur:.2g} in f could hide a gain")
    return _failing(finding, f"f can fall by {arrival.gain:.2g}")


def _gap_bound(problem: Problem, point: Point, last: Point, box: tuple[Array, Array]) -> float:
    """The better of the bounds from the tangent planes at x and at the last point reached."""
    bound = kkt.tangent_gap(point, box)
    if last is point or not math.isfinite(last.value):
        return bound
    fall = point.value - last.value + problem.blur(point.value) + problem.blur(last.value)
    return min(bound, fall + kkt.tangent_gap(last, box))


def _noting(judgement: Judgement, note: str) -> Judgement:
    return replace(judgement, notes=(*judgement.notes, note))


def _failing(finding: Finding, detail: str) -> Finding:
    return finding if finding else replace(finding, detail=detail)


def _undecided(check: str, why: str) -> Finding:
    verdict = Verdict.INCONCLUSIVE
    return Finding(check=check, value=math.nan, tolerance=math.nan, verdict=verdict, detail=why)
