"""A fit's covariance and standard errors. Each is right, or is marked, and a note says why."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pnkhb._arrays import EPS, Array, Mask
from pnkhb._least_squares import jacobian as forms
from pnkhb._least_squares.covariance import invert
from pnkhb._least_squares.loss import Terms
from pnkhb._stopping.messages import name_variables

_INLIERS = 25
"""Huber's covariance divides by the sum of ψ′, which must be this large, or else exceed
the rank by half the degrees of freedom."""
_FORCED = 5
"""It must be this much more for each parameter, since a fit draws some points to itself."""
_UNSTEADY = 0.12
"""Where some ψ′ are negative, their mean must also be known to this share."""
_FEW_INLIERS = (
    "Too few residuals are within f_scale to estimate a robust fit's errors. Set f_scale near the "
    "size of the noise."
)
NO_FREEDOM = "The data leave no degree of freedom, so they say nothing of the noise."


class Errors(NamedTuple):
    values: Array
    """The covariance, or the standard errors. NaN is unknown, and infinity unidentified."""
    notes: tuple[str, ...]


def loss_facts(terms: Terms) -> dict[str, Any]:
    """What the errors need of the loss, whose slope in each residual is ψ."""
    return {"scatter": float(terms.slopes @ terms.slopes), "curvatures": terms.curvatures}


def jacobian_weights(curvatures: Array) -> Array:
    """As in SciPy, a robust fit's `jac` has these factors on its rows."""
    return np.sqrt(np.maximum(curvatures, EPS))


def estimate(
    fit: Mapping[str, Any], facts: Mapping[str, Any], *, whole: bool, absolute: bool = False
) -> Errors:
    """From a result's fields. If they are `absolute`, each residual has a variance of 1."""
    bound, rows = fit["active_mask"] != 0, len(fit["fun"])
    found = np.full((len(bound),) * (1 + whole), np.nan)
    if not facts["at_minimum"]:
        return Errors(found, ("The run did not confirm a minimum, so its errors are unknown.",))
    notes = _naming(bound, "On a bound, where a symmetric error means nothing")
    if bound.all():
        return Errors(found, notes)
    # A parameter that no slope holds on its bound may trade freely with the others.
    free, jacobian, curvatures = ~bound | facts["loose"], fit["jac"], facts["curvatures"]
    if curvatures is not None:
        jacobian = forms.scale_rows(jacobian, 1 / jacobian_weights(curvatures))
    inverse = invert(jacobian, free, facts["accuracy"], whole=whole)
    known, unidentified = np.zeros((2, len(free)), dtype=bool)
    known[free], unidentified[free] = inverse.known, inverse.unidentified
    notes += _naming(unidentified & ~bound, "Not identified by the data")
    notes += _naming(~(known | unidentified | bound), "J is too ill-conditioned for the error of")

    variance = facts["scatter"] / max(rows - inverse.rank, 1)
    if absolute and curvatures is None:
        variance = 1.0
    elif rows <= inverse.rank:
        variance, notes = np.nan, (*notes, NO_FREEDOM)
    elif curvatures is not None:
        variance *= _hubers_factor(curvatures, inverse.rank)
        notes += (_FEW_INLIERS,) * bool(np.isnan(variance))
    known, unidentified = known & ~bound, unidentified & ~bound
    if whole:
        found[np.ix_(known, known)] = variance * inverse.values[np.ix_(known[free], known[free])]
        found[unidentified, unidentified] = np.inf
    else:
        found[known], found[unidentified] = np.sqrt(variance * inverse.values[known[free]]), np.inf
    return Errors(found, notes)


def _hubers_factor(curvatures: Array, rank: int) -> float:
    """K²/mean(ψ′)², from the first estimator in section 7.6 of Huber's "Robust Statistics" (1981),
    which is statsmodels' H1. NaN where it cannot be trusted."""
    count, mean, variance = len(curvatures), float(curvatures.mean()), float(curvatures.var())
    rising = curvatures.min() >= -8 * EPS  # Huber's ψ′ is 0 only to rounding.
    steady = rising or variance / count <= (_UNSTEADY * mean) ** 2
    if not (steady and count * mean >= min(_INLIERS + _FORCED * rank, (count + rank) / 2)):
        return np.nan
    return ((1 + rank / count * variance / mean**2) / mean) ** 2


def _naming(which: Mask, cause: str) -> tuple[str, ...]:
    named = name_variables(np.flatnonzero(which).tolist())
    return (f"{cause}: {named}.",) if named else ()
