"""The three experiments and the methods that run on each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from itertools import cycle
from pathlib import Path
from typing import Any

from validation._output.errors import UsageError
from validation._problem_file.variant import Variant
from validation.problems import Multinomial, Problem, Resistivity, SpectralCT
from validation.problems._images import digits, read_folder
from validation.problems._multinomial import held_out_share

ITERATIONS = 20
PNCG = ("pncg-boundary", "pncg-augmented")
PNKHB = ("pnkhb", "pnkhb-boundary", "pnkhb-augmented")
FIVE = PNCG + PNKHB

NEARLY_ZERO = 1e-12
"""Stands for the authors' Armijo constant of 0, which `minimize` refuses as Lemma 2 excludes it."""


class Armijo(Enum):
    """The sufficient-decrease constants of PNCG and of PNKH-B. None leaves the preset's."""

    PRESET = None
    AUTHORS = (0.1, NEARLY_ZERO)
    ZERO = (NEARLY_ZERO, NEARLY_ZERO)

    def options(self, method: "Method") -> dict[str, float]:
        if self.value is None or not method.published:
            return {}
        pncg, pnkhb = self.value
        return {"armijo": pncg if method.clips else pnkhb}


@dataclass(frozen=True)
class Experiment:
    title: str
    rank: int
    early: int
    """Steps before the reconstructions are compared. The paper's iteration 1 is the start."""
    authors_setup: bool = False
    """Whether the problem and the line search are those of the authors' published program."""

    @property
    def armijo(self) -> Armijo:
        return Armijo.AUTHORS if self.authors_setup else Armijo.PRESET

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
    variant: Variant | None = None
    """A user's file, whose options are added."""

    @property
    def published(self) -> bool:
        """Whether it is the paper's loop, which runs for 20 steps and not to a budget."""
        return self.options is not None and self.options.get("preset") == "paper"

    @property
    def clips(self) -> bool:
        return self.options is not None and self.options.get("projection") == "euclidean"


def _paper(active_set: str, projection: str) -> dict[str, str]:
    return {"preset": "paper", "active_set": active_set, "projection": projection}


EXPERIMENTS = {
    "resistivity": Experiment("DC resistivity", rank=5, early=2),
    "multinomial": Experiment("Multinomial regression", rank=20, early=1, authors_setup=True),
    "ct": Experiment("Spectral CT", rank=100, early=1),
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


def variant_methods() -> Callable[[Variant], Method]:
    """Makes each variant a method of the next colour."""
    colours = cycle(["#882255", "#999933", "#332288", "#888888"])
    return lambda variant: Method(variant.name, {}, next(colours), variant=variant)


def build(name: str, *, full: bool, data: Path | None, **arguments: Any) -> tuple[Problem, str]:
    """The problem, and a sentence on its size and data. `arguments` go to its class."""
    if name == "resistivity":
        cells = (36, 36, 12) if full else (24, 24, 8)
        survey = Resistivity(cells=cells, **arguments)
        receivers, sources = survey.data.shape
        mesh = "×".join(map(str, cells))
        return survey, f"Synthetic data: {mesh} mesh, {sources} sources, {receivers} receivers"
    if name == "ct":
        pixels, angles = (64, 180) if full else (32, 90)
        scan = SpectralCT(pixels=pixels, angles=angles, **arguments)
        return scan, f"Synthetic data: {pixels}×{pixels} pixels, two materials, {angles} angles"
    if not full:
        available = len((digits() if data is None else read_folder(data)).train)
        if data is not None and arguments.get("authors_setup"):
            available -= held_out_share(available)
        arguments |= {"features": 500, "train": min(4000, available)}
    try:
        fit = Multinomial(data=data, **arguments)
    except MemoryError as error:
        raise UsageError(f"the regression does not fit in memory: {error}") from None
    return fit, fit.source
