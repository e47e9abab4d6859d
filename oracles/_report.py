"""Many findings, summed up by check."""

from __future__ import annotations

import shlex
import textwrap
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oracles import _html
from oracles._console import printable, printable_repr
from oracles._finding import Finding, Verdict, worst
from oracles._trace import InteriorTrace

STATEMENTS = {
    "records": "the records match f, g, the box and each other",
    "feasible": "f is evaluated only inside the box",
    "calls": "derivatives follow fun at the same point",
    "held": "the held variables are those of active_set",
    "model": "the curvature model and its size follow the options",
    "orthogonality": "VᵀV = I",
    "lanczos": "VᵀGV = T on the Krylov space of g",
    "metric": "H is what its stated source gives",
    "spectrum": "H has T's eigenvalues and the shift, all > 0",
    "newton_equation": "H(y − x) = −μg",
    "clipped": "held or Euclidean variables are clip(y)",
    "projection": "z matches an independent projection",
    "interior_step": "each interior step solves the full KKT system",
    "woodbury": "its Δz matches an independent solve",
    "interior_path": "interior iterates stay inside, and the gap falls",
    "kkt": "H(z − y) = λ_lower − λ_upper",
    "variational_inequality": "(y − z)ᵀH(w − z) ≤ 0 on the box",
    "nonexpansive": "‖z − x‖_H ≤ ‖y − x‖_H",
    "descent": "Lemma 1: gᵀd ≤ −dᵀHd/μ",
    "stationary_if_fixed": "Lemma 3: a fixed point is stationary",
    "fixed_if_stationary": "Lemma 3: a stationary point is fixed",
    "armijo": "accepted trials meet Armijo's condition",
    "rejection": "a failed search threw no good trial away",
    "search": "the search obeys armijo and maxls",
    "escape": "a step out of a saddle lowers f",
    "halving": "backtracking shrinks μ until a trial passes",
    "monotone": "Theorem: f never rises",
    "vanishing_steps": "Theorem: αΣdᵀHd/μ ≤ f(x₀) − f(x)",
    "result": "the result is the run's best point, with its fields",
    "counts": "the counts are those of the calls and the steps",
    "status": "the status's own statement holds",
    "stationarity": "success means ‖x − clip(x − g)‖∞ ≤ gtol",
    "gradient": "g is the derivative of f along a line",
    "hessian": "g(x + hv) − g − h·Gv is O(h²)",
    "symmetry": "uᵀGv = vᵀGu",
    "semidefinite": "vᵀGv ≥ 0",
}
NO_OBSERVER = "your projection has no keyword observer, so only its answers were checked"
_LISTED = 10


def list_unchecked(unchecked: Mapping[str, str]) -> list[str]:
    """A heading, and a line for each reason."""
    groups: dict[str, list[str]] = {}
    for what, why in unchecked.items():
        groups.setdefault(why, []).append(what)
    lines = (f"{', '.join(whats)}: {why}" for why, whats in groups.items())
    wrapped = [textwrap.fill(f"  {line}", 100, subsequent_indent="    ") for line in lines]
    return ["Not checked:", *wrapped] if wrapped else []


@printable_repr
@dataclass(frozen=True, kw_only=True)
class Row:
    """All findings of one check."""

    check: str
    statement: str
    passed: int
    failed: int
    inconclusive: int
    worst: Finding
    """The gravest finding; among passes, the one nearest its tolerance."""

    @property
    def verdict(self) -> Verdict:
        return self.worst.verdict


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Report:
    """What an audit or a derivative check found. `print(report)` gives a table."""

    findings: tuple[Finding, ...]
    result: Any = None
    """The audited run's OptimizeResult."""
    steps: int = 0
    """Line searches audited, failed ones included."""
    notes: tuple[str, ...] = ()
    """Remarks on how the checks were made."""
    unchecked: dict[str, str] = field(default_factory=dict)
    """The checks that were not made, or not everywhere, each with the reason."""
    interior: InteriorTrace | None = None
    """The inner iterations of the first projection in which they fail, or else of the longest."""
    own_projection: bool = False
    """The projections were the user's."""
    saved: Path | None = None
    """The file that holds the first projection that did not pass."""

    @property
    def verdict(self) -> Verdict:
        return worst(self.findings).verdict if self.findings else Verdict.INCONCLUSIVE

    @property
    def ok(self) -> bool:
        """Every check passed. This does not say that the run converged: see `result.success`."""
        return self.verdict is Verdict.PASS

    @property
    def problems(self) -> tuple[Finding, ...]:
        """The findings that failed or were inconclusive, in the order of the run."""
        return tuple(finding for finding in self.findings if not finding)

    @property
    def referees(self) -> dict[str, int]:
        """How many projections each referee decided."""
        decided = (f for f in self.findings if f.verdict is not Verdict.INCONCLUSIVE)
        return dict(Counter(f.referee for f in decided if f.referee).most_common())

    @property
    def rows(self) -> tuple[Row, ...]:
        """One row for each check that was made."""
        groups: dict[str, list[Finding]] = {check: [] for check in STATEMENTS}
        for finding in self.findings:
            groups.setdefault(finding.check, []).append(finding)
        return tuple(
            Row(
                check=check,
                statement=STATEMENTS.get(check, ""),
                passed=sum(f.verdict is Verdict.PASS for f in group),
                failed=sum(f.verdict is Verdict.FAIL for f in group),
                inconclusive=sum(f.verdict is Verdict.INCONCLUSIVE for f in group),
                worst=worst(group),
            )
            for check, group in groups.items()
            if group
        )

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return f"<Report: {self._summary()}>"

    def __str__(self) -> str:
        table = self._table()
        widths = [max(len(line[column]) for line in table) for column in range(5)] + [0]
        lines = [
            "  ".join(
                f"{cell:{side}{width}}"
                for cell, side, width in zip(line, "<<>>><", widths, strict=True)
            )
            for line in table
        ]
        return printable("\n".join([*lines, "", *self._remarks(), f"Verdict: {self._summary()}."]))

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        remarks = _html.preformatted("\n".join(self._remarks()))
        return _html.card(self.verdict, self._summary(), _html.table(rows, header), remarks)

    def _table(self) -> list[tuple[str, str, str, str, str, str]]:
        table = [("check", "verdict", "passed", "worst", "tolerance", "statement")]
        for row in self.rows:
            share = f"{row.passed}/{row.passed + row.failed + row.inconclusive}"
            figures = f"{row.worst.value:.1e}", f"{row.worst.tolerance:.1e}"
            table.append((row.check, row.verdict, share, *figures, row.statement))
        return table

    def _remarks(self) -> list[str]:
        problems = self.problems
        lines = [f"  {finding}" for finding in problems[:_LISTED]]
        if len(problems) > _LISTED:
            lines.append(f"  and {len(problems) - _LISTED} more in report.problems")
        if self.interior is not None and not self.interior.ok:
            lines += ["", f"Inner iterations of {self.interior.place}:", str(self.interior), ""]
        if self.referees:
            ordered = sorted(self.referees.items(), key=lambda item: item[0] == "certificate")
            counts = ", ".join(f"{count} by {name}" for name, count in ordered)
            excuses = Counter(f.detail for f in self.findings if f and f.referee and f.detail)
            why = "; ".join(f"{count}: {excuse}" for excuse, count in excuses.most_common())
            lines.append(f"Projections decided: {counts}" + (f" ({why})." if why else "."))
        lines += [*self.notes, *list_unchecked(self.unchecked)]
        if self.saved:
            path = shlex.quote(str(self.saved)) + " --projection FILE.py" * self.own_projection
            lines.append(f"Replay the first fault with: python -m validation replay {path}")
        return lines

    def _summary(self) -> str:
        counts = Counter(finding.verdict for finding in self.findings)
        steps = f" over {self.steps} step{'s' * (self.steps != 1)}" if self.steps else ""
        return (
            f"{self.verdict.upper()}; {counts[Verdict.PASS]} passed, {counts[Verdict.FAIL]} failed "
            f"and {counts[Verdict.INCONCLUSIVE]} inconclusive{steps}"
        )
