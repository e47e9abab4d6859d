"""Ties a Lanczos run to the user's Hessian and preconditioner, and the metric to that run."""

import math
from collections.abc import Callable, Iterator

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator, Point
from oracles._audit.preconditioner import Preconditioner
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
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

_BY_DIFFERENCES = 1e-4
"""The error of a product from forward differences of the gradient, with room for their step."""
_SINGLE = float(np.finfo(np.float32).eps)
_NOISY = "the preconditioner is too noisy, or not linear"
_UNTIED = (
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

    def check(self, scaled: ScaledStep) -> Iterator[Finding]:
        yield self._check_basis()
        findings, coupling, blur = self._check_products()
        yield worst([*self.relations.check_form(self.gradient), *findings])
        if not np.isfinite(self.relations.T).all():
            return
        if self.length:
            yield from self._check_metric(scaled)
        yield self._check_length(coupling, blur)

    def _check_basis(self) -> Finding:
        """The images are M times the basis, and the two are orthonormal as far as M is exact."""
        team, V, W, given = self.team, self.relations.V, self.relations.W, self.given
        finding = check_orthogonality(V, W, comm=team.comm)
        if not (self.length and given):
            return finding
        weights = np.random.default_rng(self.step.iteration).normal(size=self.length)
        apply = self._precondition()
        vector = apply(W @ weights)
        error, size = team.norm(vector - V @ weights), team.norm(vector)
        allowed, detail = SEMIORTHOGONAL, "the basis is precond times its images"
        if given.product and not (finding and error <= allowed * size):
            noise = max(
                nonlinearity(apply, w, v := apply(w), team) / (team.norm(v) or 1.0) for w in W.T
            )
            allowed += 10 * NOISE_MARGIN * max(noise, _SINGLE / NOISE_MARGIN)
        finding = judge_capped("orthogonality", finding.value, allowed, 1.0, why=_NOISY)
        if given.product and finding:
            self._defect = finding.value
        tied = judge_capped("orthogonality", error, allowed * size, size, detail, why=_NOISY)
        return worst([finding, tied])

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
        if columns:
            evaluator.notes[_UNTIED] = None
        return [], 0.0, math.inf

    def _check_entries(self, product: Callable[[Array], Array]) -> Finding:
        """Differences near a singular bound are far from linear, and give only T's own entries."""
        V, T = self.relations.V, self.relations.T
        found = self.team.sum(V.T @ np.array([product(v.copy()) for v in V.T]).T)
        error, size = np.abs(np.triu(np.tril(found - T), -1)).max(), self.relations.size
        return judge("lanczos", error, 10 * _BY_DIFFERENCES * size, size, "by differences")

    def _check_metric(self, scaled: ScaledStep) -> Iterator[Finding]:
        """H is W·T·Wᵀ on the Krylov space, and the shift on the rest.

        A T that is not clearly positive definite may be made stiffer in any way.
        """
        team, step, H = self.team, self.step, scaled.H
        V, W, T = self.relations.V, self.relations.W, self.relations.T
        basis, images = V * step.scaling[:, None], W / step.scaling[:, None]
        if team.max(np.abs(basis - images)) <= 16 * EPS:
            images = basis
        if np.linalg.eigvalsh(T)[0] <= SEMIORTHOGONAL * self.relations.size:
            unmix = np.linalg.pinv(team.sum(images.T @ basis))
            repaired = unmix.T @ team.sum(basis.T @ (H @ basis)) @ unmix
            softer, T = -np.linalg.eigvalsh(repaired - T)[0], (repaired + repaired.T) / 2
            size = max(self.relations.size, H.largest * team.norm(basis.ravel()) ** 2)
            yield judge("metric", max(softer, 0), SEMIORTHOGONAL * size, size, "softer than T")
        weights = np.random.default_rng(step.iteration).normal(size=self.length)
        probes = probes_for(H, step.iteration, basis @ weights, images @ weights)
        wanted = subspace_form(basis, images, T, H.shift, probes, team)
        yield check_form(H, probes, lambda _: wanted, "the metric of the Lanczos run")
        if self._defect:
            # −Hs − g for the Lanczos step s vanishes only as far as VᵀW = I holds.
            start = np.eye(self.length)[0] * team.dot(V[:, 0], self.gradient)
            weights = np.linalg.lstsq(T, start, rcond=0)[0]
            scaled.allow_slip(W @ (T @ (team.sum(W.T @ V) @ weights - weights)))

    def _check_length(self, coupling: float, blur: float) -> Finding:
        """A run may end when it likes within `rank`, but states its residual truly. The paper's
        goes on until `rank`, or an invariant subspace."""
        rank, T = self.settings["rank"], self.relations.T
        if not (rank is None or self.length <= rank):
            return require("model", False, f"{self.length} Lanczos steps, but rank is {rank}")
        if not self.length:
            moves = self.team.count(self.gradient != 0) and self.evaluator.objective.has_hessian
            return require("model", not moves or self._is_broken(), "no Lanczos step")
        early = self.length < min(rank or 0, self.team.count(self.free))
        if self.settings.paper and early and coupling > blur + SEMIORTHOGONAL * self.relations.size:
            return require("model", False, f"Lanczos ended after {self.length} of {rank} steps")
        values = np.abs(np.linalg.eigvalsh(T))
        if (
            math.isnan(self.run.residual)
            or not values.min() > 1e-6 * values.max()
            or blur == math.inf
        ):
            return require("model", True, "")
        share = abs(np.linalg.solve(T, np.eye(self.length)[0])[-1])
        error, allowed = abs(self.run.residual - share * coupling), share * (1e-4 * coupling + blur)
        return judge(
            "model", error, allowed + EPS, share * (coupling + blur), "the Lanczos residual"
        )

    def _is_broken(self) -> bool:
        """Whether even the first product is not finite."""
        product = restricted(self.evaluator.objective.hessian(self.point.x), self.free)
        return bool(self.team.count(~np.isfinite(product(self.gradient))))
