"""PNKH-B: minimise a large smooth function subject to bounds."""

from pnkhb._metric import LowRankMetric
from pnkhb._minimize import minimize
from pnkhb._projection.project import project
from pnkhb._records import InteriorStep, Lanczos, Projection, Step, Trial
from pnkhb._status import Status

__all__ = [
    "InteriorStep",
    "Lanczos",
    "LowRankMetric",
    "Projection",
    "Status",
    "Step",
    "Trial",
    "minimize",
    "project",
]
