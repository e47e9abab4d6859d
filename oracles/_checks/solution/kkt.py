"""First-order facts about a point: its multipliers, and what convexity proves from its gradient."""

from typing import Any

import numpy as np

from oracles._checks.solution.problem import Point
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

NO_BOUND = 1e15
"""Modelling tools write a missing bound as 1e15, 1e19, 1e20 or 1e30."""


def active_bounds(point: Point, box: tuple[Array, Array], target: Array, reach: Array) -> Array:
    """−1 or 1 for a variable on a bound, or within `reach` of one that `target` is on."""
    x, g = point.x, point.gradient
    below = (x <= box[0]) | ((x <= box[0] + reach) & (target <= box[0]) & (g > 0))
    above = (x >= box[1]) | ((x >= box[1] - reach) & (target >= box[1]) & (g < 0))
    return np.where(below & above, np.where(g < 0, 1, -1), above.astype(int) - below)


def residuals(point: Point, box: tuple[Array, Array], active: Array) -> dict[str, Any]:
    """The best multipliers for these active bounds, and the residuals that they leave."""
    x, g = point.x, point.gradient
    pressed = active * g < 0
    slack = np.where(active < 0, x - box[0], box[1] - x)
    apart = pressed & (slack > 0)
    return {
        "gradient": g,
        "active": active,
        "optimality": float(np.abs(np.clip(g, x - box[1], x - box[0])).max()),
        "lower_multipliers": np.where(pressed & (active < 0), g, 0.0),
        "upper_multipliers": np.where(pressed & (active > 0), -g, 0.0),
        "stationarity": float(np.abs(g[~pressed]).max(initial=0.0)),
        "complementarity": float(np.abs(g[apart] * slack[apart]).max(initial=0.0)),
    }


def tangent_gap(point: Point, box: tuple[Array, Array]) -> float:
    """The most that the tangent plane at the point falls on the box, for any gradient within its
    error. A convex f lies above that plane, so it cannot fall further."""
    falls = []
    for sign, bound in (1, box[0]), (-1, box[1]):
        room = np.where(np.abs(bound) < NO_BOUND, np.abs(point.x - bound), np.inf)
        slope = sign * point.gradient + point.error
        falls.append(np.where((slope > 0) & (room > 0), slope * room, 0.0))
    return float(np.maximum(*falls).sum()) * (1 + 100 * EPS)
