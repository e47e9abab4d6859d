"""The outcome of one check."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum


class Verdict(StrEnum):
    """An inconclusive check could neither confirm nor refute its claim. It is not a pass."""

    PASS = "pass"
    INCONCLUSIVE = "inconclusive"
    FAIL = "fail"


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
        return (
            f"{place}{self.check}: {self.verdict}, "
            f"value {self.value:.3g}, tolerance {self.tolerance:.3g}{detail}"
        )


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
    return Finding(
        check=check, value=value / unit, tolerance=tolerance / unit, verdict=verdict, detail=detail
    )


def worst(findings: Iterable[Finding]) -> Finding:
    """The finding with the gravest verdict that uses most of its tolerance."""

    def gravity(finding: Finding) -> tuple[int, float]:
        if finding.tolerance > 0 and not math.isnan(finding.value):
            used = finding.value / finding.tolerance
        else:
            used = 0.0 if finding else math.inf
        return list(Verdict).index(finding.verdict), used

    return max(findings, key=gravity)
