"""Second opinions on pnkhb that share none of its numerical code.

In the formulas, ε is the machine epsilon, κ the condition number of the metric H, and
γ = 10ε(1 + l + √n) the rounding in one product with H.
"""

from oracles import textbook
from oracles._audit.run import audit
from oracles._case import Case
from oracles._checks.algebra import check_newton_equation, check_spectrum, check_woodbury
from oracles._checks.derivatives import check_derivatives
from oracles._checks.interior import check_interior_step
from oracles._checks.lanczos import check_lanczos, check_orthogonality
from oracles._checks.lemmas import (
    check_armijo,
    check_descent,
    check_fixed_if_stationary,
    check_monotone,
    check_stationarity,
    check_stationary_if_fixed,
    check_step_size,
    check_vanishing_steps,
)
from oracles._checks.optimality import (
    check_feasible,
    check_kkt,
    check_nonexpansive,
    check_variational_inequality,
)
from oracles._checks.optimum import check_optimum
from oracles._checks.solution.check import check_solution
from oracles._checks.solution.judgement import Judgement
from oracles._finding import Finding, Verdict
from oracles._projector import ProjectorReport, check_projector
from oracles._referees.choice import Reference, check_projection, project
from oracles._report import Report, Row
from oracles._trace import InteriorTrace

__all__ = [
    "Case",
    "Finding",
    "InteriorTrace",
    "Judgement",
    "ProjectorReport",
    "Reference",
    "Report",
    "Row",
    "Verdict",
    "audit",
    "check_armijo",
    "check_derivatives",
    "check_descent",
    "check_feasible",
    "check_fixed_if_stationary",
    "check_interior_step",
    "check_kkt",
    "check_lanczos",
    "check_monotone",
    "check_newton_equation",
    "check_nonexpansive",
    "check_optimum",
    "check_orthogonality",
    "check_projection",
    "check_projector",
    "check_solution",
    "check_spectrum",
    "check_stationarity",
    "check_stationary_if_fixed",
    "check_step_size",
    "check_vanishing_steps",
    "check_variational_inequality",
    "check_woodbury",
    "project",
    "textbook",
]
