"""The quadratic model at any size: Hessian products alone, and the memory of a few vectors."""

import math

import numpy as np

from oracles._checks.solution.lanczos import Lanczos
from oracles._checks.solution.model import CLEARLY_NEGATIVE, FLAT, NewtonStep, Spectrum
from oracles._checks.solution.problem import Hessian, Point, Problem
from oracles._inputs.reductions import Array

_PROBES, _BALANCING_ROUNDS = 3, 8
_EVEN = 16.0
"""Rows within this factor of the median are left alone: a few probes cannot tell them apart."""
_SINGULAR = 1e-10
"""Where Lanczos has not found the least curvature, it is taken to be this fraction of the largest.
Anything flatter is searched by values of f instead."""
_FACES = 4


class KrylovModel:
    """Works in variables x/scales, in which the Hessian's rows are about equally long."""

    def __init__(self, problem: Problem, hessian: Hessian, point: Point, xtol: float) -> None:
        self.problem, self.hessian, self.xtol = problem, hessian, xtol
        self.precision = max(hessian.precision, _SINGULAR)
        self._runs: list[tuple[Array, Lanczos]] = []
        self._ray: Array | None = None
        self.scales, self.curved = np.ones(point.x.size), problem.movable
        for round_ in range(_BALANCING_ROUNDS):
            probes = (problem.rng.normal(size=point.x.size) * self.curved for _ in range(_PROBES))
            rows = np.sqrt(sum(self._balanced(probe) ** 2 for probe in probes) / _PROBES)
            self.curved = self.curved & (rows > 0) if round_ == 0 else self.curved
            self.typical = float(np.median(rows[self.curved])) if self.curved.any() else 1.0
            ratios = np.where(self.curved & (rows > 0), rows / self.typical, 1.0)
            # A few Gaussian probes often make a row look short, but never much too long.
            uneven = (ratios > _EVEN) | (ratios < _EVEN**-2)
            if not uneven.any():
                break
            self.scales /= np.sqrt(ratios if round_ or uneven.mean() > 0.01 else ratios**uneven)

    def _balanced(self, v: Array, scales: Array | None = None) -> Array:
        scales = self.scales if scales is None else scales
        image = self.hessian.product(scales * v)
        image *= scales
        return image

    def _products(self, share: float) -> int:
        return int(share * self.problem.remaining / self.hessian.cost)

    def _lanczos(self, scales: Array) -> Lanczos:
        """The run on the variables whose scales are not zero."""
        for known, run in self._runs:
            if np.array_equal(known, scales):
                return run
        start = self.problem.rng.normal(size=scales.size) * (scales > 0)
        steps, resolution = self._products(0.15), max(self.precision, FLAT**1.5)
        run = Lanczos(lambda v: self._balanced(v, scales), start, steps, resolution)
        self._runs = [*self._runs[-1:], (scales, run)]
        return run

    def step(self, point: Point) -> NewtonStep:
        problem, scales, x = self.problem, self.scales, point.x
        slope = np.where(problem.movable, scales * point.gradient, 0.0)
        low, high = (problem.lower - x) / scales, (problem.upper - x) / scales
        # A variable that its own curvature would not keep off a bound is put there (Bertsekas).
        aim = -slope / (_EVEN * self.typical)
        held = (aim < low) | (aim > high)
        d, free = np.where(held, np.clip(aim, low, high), 0.0), self.curved & ~held
        doubt, self._ray, residual = 0.0, None, slope + self._balanced(d)
        if free.any():
            run = self._lanczos(scales * free)
            for _ in range(_FACES):
                doubt = self._conjugate_gradients(point, run, free, d, -residual * free)
                crossed = (d < low) | (d > high)
                d, free = np.clip(d, low, high), free & ~crossed
                residual = slope + self._balanced(d)
                if self._ray is not None or not crossed.any():
                    break
        move = np.where(d <= low, problem.lower - x, scales * d)
        move = np.where(d >= high, problem.upper - x, move)
        straight = self._ray is not None or bool(slope[~self.curved & ~held].any())
        return NewtonStep(move, -float(d @ (slope + residual)) / 2, doubt * scales * free, straight)

    def _conjugate_gradients(
        self, point: Point, run: Lanczos, free: Array, d: Array, residual: Array
    ) -> float:
        """Add Newton's step on the free variables to d, and give the error left in any entry."""
        problem, scales = self.problem, self.scales
        singular = self.precision * run.largest
        known = run.least > singular and run.excludes(run.least / 2)
        least = run.least / 2 if known else _SINGULAR * run.largest or 1.0
        enough = self.xtol * (problem.size(point.x) / scales)[free].min(initial=math.inf)
        rounding = problem.objective.precision["jac"] * run.largest * np.abs(point.x / scales)
        error = float((scales * point.error + rounding)[free].max(initial=0.0))
        direction, square = residual.copy(), float(residual @ residual)
        first = left = float(np.abs(residual).max())
        for _ in range(max(self._products(0.6), 2)):
            near = 1e-1 if left <= 1e-3 * first else 1e-5
            if left <= max(error, least * near * enough, least * 3e-3 * np.abs(d).max()):
                break
            image = self._balanced(direction)
            image *= free
            curvature = float(direction @ image)
            if curvature <= singular * (direction @ direction):
                self._ray = scales * direction
                break
            d += square / curvature * direction
            residual -= square / curvature * image
            previous, square = square, float(residual @ residual)
            direction *= square / previous
            direction += residual
            left = float(np.abs(residual).max())
        return (left + error) / least

    def suspects(self, point: Point, loose: Array) -> list[Array]:
        found = [] if self._ray is None else [self._ray]
        if (straight := loose & ~self.curved).any():
            sizes = self.problem.size(point.x) * straight
            found += [np.sign(point.gradient) * sizes, self.problem.signs() * sizes]
        if (loose & self.curved).any():
            run = self._lanczos(self.scales * (loose & self.curved))
            if run.least <= self.precision * run.largest:
                found.append(self.scales * run.direction)
        return found

    def spectrum(self, free: Array) -> Spectrum:
        least, largest, direction, negative, settled = math.inf, 0.0, None, False, True
        lost = False
        if (curved := free & self.curved).any():
            balanced, plain = self._lanczos(self.scales * curved), self._lanczos(1.0 * curved)
            limit = max(CLEARLY_NEGATIVE, 10 * self.precision) * balanced.largest
            least, largest, negative = plain.least, plain.largest, balanced.least < -limit
            lost = balanced.least <= self.precision * balanced.largest or not balanced.settled
            settled = plain.settled and (plain is balanced or abs(least) > FLAT * largest)
            direction = plain.direction if least <= FLAT * largest else None
        # Lanczos is slow to find a variable whose units make it far softer than the rest.
        axis = np.zeros(free.size)
        axis[np.argmax(np.where(free, np.where(self.curved, self.scales, np.inf), 0))] = 1
        if (along := float(axis @ self.hessian.product(axis))) < least:
            least, direction = along, axis
        flat = () if direction is None or abs(least) > FLAT * largest else (direction,)
        return Spectrum(least, largest, direction, flat, negative, settled, lost)
