"""Bound-constrained problems that work with any SciPy solver."""

from validation.problems._bearing import JournalBearing
from validation.problems._deblurring import Deblurring
from validation.problems._energies import MinimalSurface, PhaseField
from validation.problems._factorisation import Factorisation
from validation.problems._least_squares import SparseLeastSquares
from validation.problems._membrane import Membrane
from validation.problems._multinomial import Multinomial
from validation.problems._problem import Problem
from validation.problems._resistivity import Resistivity
from validation.problems._spectral_ct import SpectralCT
from validation.problems._stiff import Composite, Plate, Smoother
from validation.problems._torsion import Torsion

__all__ = [
    "Composite",
    "Deblurring",
    "Factorisation",
    "JournalBearing",
    "Membrane",
    "MinimalSurface",
    "Multinomial",
    "PhaseField",
    "Plate",
    "Problem",
    "Resistivity",
    "Smoother",
    "SparseLeastSquares",
    "SpectralCT",
    "Torsion",
]
