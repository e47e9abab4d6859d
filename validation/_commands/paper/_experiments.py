"""The three experiments and the methods that run on each."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from validation.problems import Multinomial, Problem, Resistivity, SpectralCT
from validation.problems._images import digits, read_folder

ITERATIONS = 20


@dataclass(frozen=True)
class Experiment:
    title: str
    rank: int
    early: int
    """The iteration at which the paper compares reconstructions."""

    @property
    def budget(self) -> int:
        """Evaluations plus Hessian products in the paper's 20 steps, if no trial is rejected."""
        return 1 + ITERATIONS * (self.rank + 1)


@dataclass(frozen=True)
class Method:
    title: str
    options: Mapping[str, Any] | None
    """For `pnkhb.minimize`; None is SciPy's L-BFGS-B."""
    colour: str
    line: str = "-"

    @property
    def published(self) -> bool:
        """Whether it is the paper's loop, which runs for 20 steps and not to a budget."""
        return self.options is not None and self.options.get("preset") == "paper"


def _paper(active_set: str, projection: str) -> dict[str, str]:
    return {"preset": "paper", "active_set": active_set, "projection": projection}


EXPERIMENTS = {
    "resistivity": Experiment("DC resistivity", rank=5, early=3),
    "multinomial": Experiment("Multinomial regression", rank=20, early=2),
    "ct": Experiment("Spectral CT", rank=100, early=2),
}
METHODS = {
    "pncg-boundary": Method("PNCG, boundary", _paper("boundary", "euclidean"), "#E69F00", "--"),
    "pncg-augmented": Method("PNCG, augmented", _paper("augmented", "euclidean"), "#D55E00", "--"),
    "pnkhb": Method("PNKH-B", _paper("none", "ipm"), "#0072B2"),
    "pnkhb-boundary": Method("PNKH-B, boundary", _paper("boundary", "ipm"), "#56B4E9"),
    "pnkhb-augmented": Method("PNKH-B, augmented", _paper("augmented", "ipm"), "#009E73"),
    "tuned": Method("tuned PNKH-B", _paper("none", "auto"), "#0072B2", ":"),
    "tuned-augmented": Method("tuned, augmented", _paper("augmented", "auto"), "#009E73", ":"),
    "lbfgsb": Method("L-BFGS-B", None, "#CC79A7", "-."),
    "default": Method("pnkhb default", {}, "#000000"),
}


def build(name: str, *, full: bool, data: Path | None) -> tuple[Problem, str]:
    """The problem, and a sentence on its size and data."""
    if name == "resistivity":
        cells = (36, 36, 12) if full else (24, 24, 8)
        survey = Resistivity(cells=cells)
        receivers, sources = survey.data.shape
        mesh = "×".join(map(str, cells))
        return survey, f"Synthetic data: {mesh} mesh, {sources} sources, {receivers} receivers"
    if name == "ct":
        pixels, angles = (64, 180) if full else (32, 90)
        scan = SpectralCT(pixels=pixels, angles=angles)
        return scan, f"Synthetic data: {pixels}×{pixels} pixels, two materials, {angles} angles"
    if full:
        fit = Multinomial(data=data)
    else:
        images = digits() if data is None else read_folder(data)
        fit = Multinomial(features=500, train=min(4000, len(images.train)), data=data)
    return fit, fit.source
