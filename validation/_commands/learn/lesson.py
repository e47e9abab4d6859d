"""What a lesson is made of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from oracles import Finding, Verdict
from validation._output.html import Page


@dataclass(frozen=True, kw_only=True)
class Demonstration:
    """An experiment: what was done, what the checks found, and a picture of it."""

    text: str
    checks: Mapping[str, Finding]
    """By what was checked."""
    figure: Figure
    caption: str


@dataclass(frozen=True, kw_only=True)
class Lesson:
    """A claim, an experiment in which its checks pass, and one in which they must fail."""

    anchor: str
    title: str
    claim: str
    formulas: Sequence[tuple[str, str]]
    """Each as mathtext, and as plain text for a screen reader."""
    reasons: Sequence[str]
    sound: Demonstration
    broken: Demonstration
    source: Sequence[Callable[..., object]] = ()
    """The functions of `oracles.textbook` that do what the lesson teaches."""
    explorer: Callable[[Page], None] | None = None
    """Adds a picture with sliders."""

    def outcomes(self) -> list[tuple[str, Finding, Verdict]]:
        """Each check with the verdict that it should have. Inconclusive is never that."""
        parts = (self.sound, Verdict.PASS), (self.broken, Verdict.FAIL)
        return [(*check, expected) for part, expected in parts for check in part.checks.items()]

    @property
    def ok(self) -> bool:
        return all(finding.verdict is expected for _, finding, expected in self.outcomes())


def worst(findings: Iterable[Finding]) -> Finding:
    """The finding that is furthest from a pass."""
    return max(
        findings,
        key=lambda found: (
            found.verdict is Verdict.FAIL,
            not found,
            found.value / found.tolerance if found.tolerance > 0 else found.value,
        ),
    )
