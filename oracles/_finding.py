"""The outcome of one check."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from oracles import _html
from oracles._console import printable, printable_repr

VACUOUS = 1e-2
"""A relative tolerance above this says too little for a pass."""


class Verdict(StrEnum):
    """An inconclusive check could neither confirm nor refute its claim. It is not a pass."""

    PASS = "pass"
    INCONCLUSIVE = "inconclusive"
    FAIL = "fail"


_GRAVITY = {verdict: place for place, verdict in enumerate(Verdict)}


@printable_repr
@dataclass(frozen=True, kw_only=True)
class Finding:
    """A measured violation beside the largest that rounding explains. True only for a pass."""

    check: str
    value: float
    tolerance: float
    verdict: Verdict
    step: int | None = None
    """In an audit, the number of accepted steps before the one checked."""
    trial: int | None = None
    """In an audit, the index of the trial within its step."""
    referee: str | None = None
    """For the check "projection", who decided."""
    detail: str = ""

    def __bool__(self) -> bool:
        return self.verdict is Verdict.PASS

    def __str__(self) -> str:
        place = "" if self.step is None else f"step {self.step}, "
        place += "" if self.trial is None else f"trial {self.trial}, "
        detail = f" ({self.detail})" if self.detail else ""
        return printable(
            f"{place}{self.check}: {self.verdict}, "
            f"value {self.value:.3g}, tolerance {self.tolerance:.3g}{detail}"
        )

    def _repr_html_(self) -> str:
        return _html.card(self.verdict, str(self))


_PASSED = Finding(check="", value=0.0, tolerance=0.0, verdict=Verdict.PASS)


def amend(finding: Finding, **changes: object) -> Finding:
    """`dataclasses.replace`, at a fifth of its cost. An audit does this fifty times a step."""
    copy = object.__new__(Finding)
    vars(copy).update(vars(finding), **changes)
    return copy


def judge(
    check: str, value: float, tolerance: float, scale: float = 1.0, detail: str = ""
) -> Finding:
    """Pass when value ≤ tolerance, and show both as fractions of `scale`. NaN fails."""
    value, tolerance = float(value), float(tolerance)
    if not value <= tolerance or value == math.inf:
        verdict = Verdict.FAIL
    else:
        verdict = Verdict.PASS if math.isfinite(tolerance) else Verdict.INCONCLUSIVE
    unit = float(scale) if 0 < scale < math.inf else 1.0
    finding = object.__new__(Finding)
    fields = {"check": check, "value": value / unit, "tolerance": tolerance / unit}
    vars(finding).update(fields, verdict=verdict, detail=detail)
    return finding


def judge_capped(
    check: str, value: float, tolerance: float, scale: float, detail: str = "", *, why: str
) -> Finding:
    """`judge` for a tolerance that may grow until the check could not fail.

    No more than a hundredth of `scale` is granted. A larger value that the full tolerance might
    explain is inconclusive, for the reason `why`.
    """
    finding = judge(check, value, min(tolerance, VACUOUS * scale), scale, detail)
    if finding or not value <= tolerance or value == math.inf:
        return finding
    detail = f"{detail}: {why}" if detail else why
    return amend(finding, verdict=Verdict.INCONCLUSIVE, detail=detail)


def require(check: str, holds: object, fault: str) -> Finding:
    """A statement with no tolerance. `fault` says what is wrong if it does not hold."""
    return amend(_PASSED, check=check) if holds else judge(check, 1.0, 0.0, detail=fault)


def inconclusive(check: str, why: str) -> Finding:
    return amend(_PASSED, check=check, verdict=Verdict.INCONCLUSIVE, detail=why)


def worst(findings: Iterable[Finding]) -> Finding:
    """The finding with the gravest verdict that uses most of its tolerance."""

    def gravity(finding: Finding) -> tuple[int, float]:
        if finding.tolerance > 0 and not math.isnan(finding.value):
            used = finding.value / finding.tolerance
        else:
            used = 0.0 if finding else math.inf
        return _GRAVITY[finding.verdict], used

    return max(findings, key=gravity)
