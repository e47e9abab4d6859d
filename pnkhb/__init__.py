"""PNKH-B: minimise a large smooth function subject to bounds."""

import importlib as _importlib
from types import ModuleType as _Module

from pnkhb._least_squares.curve import curve_fit
from pnkhb._least_squares.linear import lsq_linear
from pnkhb._least_squares.nonlinear import least_squares
from pnkhb._metrics.factor import FactorMetric
from pnkhb._metrics.low_rank import LowRankMetric
from pnkhb._metrics.matrix.metric import MatrixMetric
from pnkhb._minimize import minimize
from pnkhb._output.inverse import _InverseHessian  # noqa: F401  # Pickles name it here.
from pnkhb._projection.project import project
from pnkhb._records import InteriorStep, Lanczos, Projection, Secant, Step, Trial
from pnkhb._status import Status

__version__ = "0.2.0"

__all__ = [
    "FactorMetric",
    "InteriorStep",
    "Lanczos",
    "LowRankMetric",
    "MatrixMetric",
    "Projection",
    "Secant",
    "Status",
    "Step",
    "Trial",
    "curve_fit",
    "least_squares",
    "lsq_linear",
    "minimize",
    "project",
]


def __getattr__(name: str) -> _Module:
    """The other doors load on first use; the libraries behind two of them are optional."""
    if name in ("compat", "torch", "jax"):
        return _importlib.import_module(f"pnkhb.{name}")
    raise AttributeError(f"module 'pnkhb' has no attribute {name!r}")
