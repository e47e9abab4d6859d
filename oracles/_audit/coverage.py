"""Why an audit may have had no occasion for a check."""

from collections.abc import Iterable, Mapping

from oracles._finding import Finding
from oracles._report import STATEMENTS

INNER = ("interior_step", "woodbury", "interior_path")
_REASONS = {
    "no step was taken that called for it": STATEMENTS,
    "any held set is right unless active_set or margin is named": ("held",),
    "no step used a low-rank metric": ("orthogonality",),
    "no step used a Lanczos basis": ("lanczos",),
    "no metric claimed a source to be compared with": ("metric",),
    "the solver's records name no model, so it promises no order of calls": ("calls",),
    "no step was found from a point y": ("newton_equation",),
    "no variable was held or clipped": ("clipped",),
    "no step was projected in its metric": ("projection", "descent"),
    "no projection took interior-point steps": INNER,
    "no exact projection was made": ("kkt", "stationary_if_fixed", "fixed_if_stationary"),
    "no exact projection of a point y was made": ("variational_inequality", "nonexpansive"),
    "no trial was accepted": ("armijo", "monotone", "vanishing_steps"),
    "no search failed, or rejected a trial by halving": ("rejection",),
    "the run left no saddle": ("escape",),
    "the search was not named as halving": ("halving",),
    "the solver gave no counts": ("counts",),
    "the status claims nothing that can be tested": ("status",),
    "the run claimed no success": ("stationarity",),
    "no step gave a line to test it along": ("gradient",),
    "an audit takes the Hessian as given; check_derivatives tests it": (
        "hessian",
        "symmetry",
        "semidefinite",
    ),
}
"""A later reason takes the place of an earlier one."""


def unchecked(findings: Iterable[Finding], known: Mapping[str, str]) -> dict[str, str]:
    """Each check that was never made, or that is `known` to have been left out somewhere."""
    made = {finding.check for finding in findings}
    reasons = {check: why for why, checks in _REASONS.items() for check in checks}
    return {check: reasons[check] for check in STATEMENTS if check not in made} | dict(known)
