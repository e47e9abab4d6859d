"""Ties a Lanczos run to the user's Hessian and preconditioner, and the metric to that run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.preconditioner import Preconditioner
from oracles._audit.settings import is_native
from oracles._audit.trial_checks import ScaledStep
from oracles._checks.lanczos import (
    NOISE_MARGIN,
    SEMIORTHOGONAL,
    LanczosRelations,
    check_orthogonality,
    nonlinearity,
    restricted,
)
from oracles._checks.metric import check_form, probes_for, subspace_form
from oracles._finding import VACUOUS, Finding, judge, judge_capped, require, worst
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array

COMPLETE = 400
"""The manual's limit on the free variables of a run that may go to the end."""
_STEPS, _FORCING, _COMPLETE_FORCING = 20, 0.1, 1e-8
_BY_DIFFERENCES = 1e-4
"""The error of a product from forward differences of the gradient, with room for their step."""
_SINGLE = float(np.finfo(np.float32).eps)
_NOISY = "the preconditioner is too noisy, or not linear"
UNTIED = (
    "Some Lanczos runs were not checked against the Hessian: none was given, and differences were "
    "too rough."
)


class KrylovAudit:
    """One step's Lanczos run."""

    def __init__(
        self, step: pnkhb.Step, point: Point, evaluator: Evaluator, given: Preconditioner | None
    ) -> None:
        assert step.lanczos is not None
        self.step, self.point, self.evaluator, self.given = step, point, evaluator, given
        self.team, self.settings, self.free = evaluator.team, evaluator.settings, ~step.held
        self.run, self.gradient = step.lanczos, step.gradient[self.free]
        self.relations = LanczosRelations(self.run, self.team)
        self.length = len(self.relations.T)
        self._defect = 0.0
        """How far an inexact preconditioner has left VᵀW from I."""
        self.untied = False
        """No product was good enough to check the run against."""

    def check(self, scaled: ScaledStep) -> Iterator[Finding]:
        yield self._check_basis()
        findings, coupling, blur = self._check_products()
        yield worst([*self.relations.check_form(self.gradient), *findings])
        if not np.isfinite(self.relations.T).all():
            return
        yield self._check_metric(scaled.H)
        if self._defect:
            scaled.allow_slip(self._slip(scaled.H))
        yield self._check_length(coupling, blur)

    def _check_basis(self) -> Finding:
        """The images are M times the basis, and the two are orthonormal as far as M is exact."""
        team, V, W, given = self.team, self.relations.V, self.relations.W, self.given
        finding = check_orthogonality(V, W, comm=team.comm)
        if not self.length or not (given or is_native(self.step)):
            return finding
        weights = np.random.default_rng(self.step.iteration).normal(size=self.length)
        apply = self._precondition()
        vector = apply(W @ weights)
        error, size = team.norm(vector - V @ weights), team.norm(vector)
        allowed, detail = SEMIORTHOGONAL, "the basis is precond times its images"
        if given and given.product and not (finding and error <= allowed * size):
            noise = max(
                nonlinearity(apply, w, v := apply(w), team) / (team.norm(v) or 1.0) for w in W.T
            )
            allowed += 10 * NOISE_MARGIN * max(noise, _SINGLE / NOISE_MARGIN)
        finding = judge_capped("orthogonality", finding.value, allowed, 1.0, why=_NOISY)
        if given and given.product and finding:
            self._defect = finding.value
        tied = judge_capped("orthogonality", error, allowed * size, size, detail, why=_NOISY)
        return worst([finding, tied])

    def _slip(self, H: Operator) -> Array:
        """−Hs − g for the Lanczos step s, which vanishes only as far as VᵀW = I holds."""
        team, V, W, T = (
            self.team,
            self.relations.V,
            self.relations.W,
            self._made_definite(H.shift)[0],
        )
        start = np.eye(self.length)[0] * team.dot(V[:, 0], self.gradient)
        weights = np.linalg.lstsq(T, start, rcond=0)[0]
        return W @ (T @ (team.sum(W.T @ V) @ weights - weights))

    def _precondition(self) -> Callable[[Array], Array]:
        given = self.given
        if given is not None and given.product is not None:
            return given.product
        scale = 1.0 if given is None or given.diagonal is None else given.diagonal[self.free]
        return lambda v: scale * v

    def _check_products(self) -> tuple[list[Finding], float, float]:
        """Two products cover the run: a random mix of all columns but the last, and the last.

        What is left of the last gives the next coupling, returned with its uncertainty.
        """
        evaluator, objective = self.evaluator, self.evaluator.objective
        sources = []
        if objective.has_hessian:
            sources.append((objective.hessian(self.point.x), SEMIORTHOGONAL))
        if objective.has_gradient:
            sources.append((evaluator.hessian_by_differences(self.point), _BY_DIFFERENCES))
        operator = self.given is not None and self.given.product is not None
        inexact = operator * 10 * max(self._defect, _SINGLE)
        mix = np.random.default_rng(self.step.iteration).choice([-1.0, 1.0], self.length)
        mix[-1:] = 0
        columns = [(mix, "a mix of columns")] * (self.length > 1)
        columns += [(axis, "the last column") for axis in np.eye(self.length)[-1:]]
        for product, accuracy in sources if columns else ():
            product = restricted(product, self.free)
            findings, remainders = zip(
                *(self.relations.check_product(product, *c, accuracy + inexact) for c in columns),
                strict=True,
            )
            if self.team.count(~np.isfinite(sum(remainders))):
                continue  # The solver, too, turns to differences then.
            if accuracy == _BY_DIFFERENCES and not all(findings):
                if any(finding.tolerance >= 0.99 * VACUOUS for finding in findings):
                    break
                return [self._check_entries(product)], 0.0, math.inf
            left = remainders[-1]
            coupling = math.sqrt(abs(self.team.dot(left, self._precondition()(left))))
            share = max(finding.value for finding in findings) + inexact + 1e3 * EPS
            blur = 100 * (share) * self.relations.size
            # Differences may be far from symmetric, which leaves the coupling unknown.
            return list(findings), coupling, math.inf if accuracy == _BY_DIFFERENCES else blur
        self.untied = bool(columns)
        return [], 0.0, math.inf

    def _check_entries(self, product: Callable[[Array], Array]) -> Finding:
        """Differences near a singular bound are far from linear, and give only T's own entries."""
        V, T = self.relations.V, self.relations.T
        found = self.team.sum(V.T @ np.array([product(v.copy()) for v in V.T]).T)
        error, size = np.abs(np.triu(np.tril(found - T), -1)).max(), self.relations.size
        return judge("lanczos", error, 10 * _BY_DIFFERENCES * size, size, "by differences")

    def _check_metric(self, H: Operator) -> Finding:
        """H is W·|T|·Wᵀ on the Krylov space, and the shift on the rest."""
        team, step, given = self.team, self.step, self.given
        T, least = self._made_definite(H.shift)
        basis = self.relations.V * step.scaling[:, None]
        plain = is_native(step) and not (given and given.product)
        images = basis if plain else self.relations.W / step.scaling[:, None]
        weights = np.random.default_rng(step.iteration).normal(size=self.length)
        probes = probes_for(H, step.iteration, basis @ weights, images @ weights)
        wanted = subspace_form(basis, images, T, H.shift, probes, team)
        findings = [check_form(H, probes, lambda _: wanted, "the metric of the Lanczos run")]
        if not is_native(step):
            return findings[0]
        inverse = 1.0 if given is None or given.diagonal is None else given.diagonal[self.free]
        error = team.max(np.abs(step.scaling**2 * inverse - 1))
        findings.append(judge("metric", error, 16 * EPS, detail="the diagonal"))
        if self.settings["shift"] is None:
            # The least eigenvalue of T is known only to the rounding in the largest.
            accuracy = 1e-9 + 4 * self.length * EPS * self.relations.size / least
            if given and given.product and self.length:
                findings.append(given.check_stiffness(H.shift / least, accuracy))
            else:
                findings.append(judge("metric", abs(H.shift / least - 1), accuracy, 1, "the shift"))
        return worst(findings)

    def _made_definite(self, shift: float) -> tuple[Array, float]:
        """T with negative Ritz values turned round and vanishing ones replaced, and the least."""
        flat = self.settings["shift"] or self.team.max(np.abs(self.gradient / self.step.scaling))
        flat = (flat or 1.0) if is_native(self.step) else shift
        values, vectors = np.linalg.eigh(self.relations.T)
        lost = 4 * self.length * EPS * np.abs(values).max(initial=0)
        values = np.where(np.abs(values) > lost, np.abs(values), max(flat, 2 * lost))
        return (vectors * values) @ vectors.T, float(values.min()) if self.length else flat

    def _check_length(self, coupling: float, blur: float) -> Finding:
        """The run goes on until `rank`, an invariant subspace, or its own test for being done."""
        count, rank = self.team.count(self.free), self.settings.binding("rank", self.step)
        if self.length > (rank or math.inf):
            return require("model", False, f"{self.length} Lanczos steps, but rank is {rank}")
        if not is_native(self.step) or not self.length:
            moves = self.team.count(self.gradient != 0) and self.evaluator.objective.has_hessian
            return require(
                "model", self.length or not moves or self._is_broken(), "no Lanczos step"
            )
        exhaustive = self.settings.paper and rank
        rank = min(rank or (count if count <= COMPLETE else _STEPS), count)
        forcing = _COMPLETE_FORCING if count <= min(rank, COMPLETE) else _FORCING
        T = self.relations.T
        pivots = T.diagonal().copy()
        for k in range(1, self.length):
            pivots[k] -= T[k, k - 1] ** 2 / pivots[k - 1]
        # The residual of step k is the product of the first k couplings over their pivots.
        shares = np.cumprod(np.abs(np.append(1.0, T.diagonal(1)) / pivots))
        residuals, unsure = shares * np.abs(np.append(T.diagonal(1), coupling)), shares[-1] * blur
        flat = 1e3 * EPS * self.relations.size
        overran = ((residuals < forcing * (1 - 1e-6)) | (pivots < -flat))[:-1].any()
        done = not (residuals[-1] - unsure > forcing * (1 + 1e-6) and pivots[-1] > flat)
        may_end = self.length == rank or coupling <= blur or (done and not exhaustive)
        findings = [
            require("model", self.length <= rank, f"more than {rank} Lanczos steps"),
            require("model", exhaustive or not overran, "Lanczos went on after it was done"),
            require("model", may_end, f"Lanczos ended after {self.length} of {rank} steps"),
        ]
        if np.abs(pivots).min() > 1e6 * flat and unsure < math.inf:
            error, allowed = abs(self.run.residual - residuals[-1]), 1e-4 * residuals[-1] + unsure
            finding = judge("model", error, allowed, residuals[-1] + unsure)
            findings.append(replace(finding, detail="the Lanczos residual"))
        return worst(findings)

    def _is_broken(self) -> bool:
        """Whether even the first product is not finite."""
        product = restricted(self.evaluator.objective.hessian(self.point.x), self.free)
        return bool(self.team.count(~np.isfinite(product(self.gradient))))
