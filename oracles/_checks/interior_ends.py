"""Where an interior-point method starts, and how far it has brought the gap when it stops."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from oracles._checks.interior import CENTRING
from oracles._finding import Finding, judge, require
from oracles._inputs.operator import EPS, Operator
from oracles._inputs.reductions import Array

_FINAL_GAP = 1e-6
"""pnkhb stops at a gap of 1e-8 of its own estimate of the energy ‖z − y‖²_H."""
_ANY_FINAL_GAP, _STOP, _CERTIFIABLE = 1e-2, 1e-8, 1e7


def check_gap(
    H: Operator, y: Array, z: Array, steps: Sequence[Any], accuracy: float, *, strict: bool
) -> Finding:
    """On the way to the answer z, the gap wᵀλ has fallen far below the energy ‖z − y‖²_H.

    A single step may raise it, by ΔwᵀΔλ. Unless `strict`, the method may leave more to the solve on
    the face, and it is enough that the gap has halved.
    """
    team, last = H.team, steps[-1]
    slack = last.slack + last.length * last.dslack
    final = team.dot(slack, last.multipliers + last.length * last.dmultipliers)
    energy = team.dot(z - y, H @ (z - y)) + _unit(H) * team.dot(z - y, z - y)
    energy += H.largest * accuracy**2
    allowed = _FINAL_GAP * energy
    if not strict:
        gaps = team.sum(np.array([step.slack @ step.multipliers for step in steps]))
        allowed = max(gaps.max() / 2, _ANY_FINAL_GAP * energy)
    return judge("interior_path", final, allowed, max(energy, allowed), "the fall of the gap")


def check_start(H: Operator, y: Array, box: tuple[Array, Array], first: Any, x: Array) -> Finding:
    """pnkhb starts at clip(y). With d its distance from y as a root mean square, no slack is below
    d, and each product wλ is σd times the force there, or σd·cd if that is more."""
    team, clipped, root = H.team, np.clip(y, *box), math.sqrt(H.total_size)
    distance = team.norm(clipped - y) / root
    force = max(team.norm(H @ (clipped - y)) / root, _unit(H) * distance)
    below, above = first.lower_rows, first.upper_rows
    room = np.concatenate([(clipped - box[0])[below], (box[1] - clipped)[above]])
    # The solver measures from x, and so knows the distance better than this record does.
    stored = 8 * EPS * max(team.max(np.abs(x)), team.max(np.abs(y)))
    errors = [
        team.max(np.abs(first.z - clipped) - stored) / distance if distance else 0.0,
        team.max(np.abs(first.slack / np.maximum(room, distance) - 1)),
        team.max(np.abs(first.slack * first.multipliers / (CENTRING * force * distance) - 1)),
    ]
    blur = stored * (1 / distance + H.largest / force) if distance else math.inf
    error = max(errors) - blur if blur < 1 else 0.0
    return judge("interior_path", max(error, 0.0), 1e-6, detail="the start")


def check_stop(
    H: Operator, y: Array, z: Array, box: tuple[Array, Array], steps: Sequence[Any]
) -> Finding:
    """pnkhb stops at the first iterate whose gap and infeasibility are below 1e-8, if that points
    to the right face and rounding allows a certificate."""
    team, unit = H.team, _unit(H)
    excess = H.ritz_values / unit - 1
    force = excess * (team.sum((z - y) @ H.V) @ H.ritz_vectors)
    energy = unit * (team.dot(z - y, z - y) + force**2 @ (1 / np.maximum(excess, 1)))
    gaps = team.sum(np.array([step.slack @ step.multipliers for step in steps[1:]]))
    infeasible = np.cumprod([1 - step.length for step in steps[:-1]])
    progress = np.maximum(gaps / energy, infeasible)
    ready = np.flatnonzero(progress <= 1.1 * _STOP)
    overran = ready.size > 0 and progress[ready[0]] < 0.9 * _STOP and H.condition < _CERTIFIABLE
    if overran:
        step = steps[ready[0]]
        active = step.dslack * step.multipliers < step.dmultipliers * step.slack
        on_bound = np.concatenate([(z == box[0])[step.lower_rows], (z == box[1])[step.upper_rows]])
        overran = not team.count(active != on_bound)
    return require("interior_path", not overran, "it went on when it was done")


def _unit(H: Operator) -> float:
    """The shift, unless the rank is full and every eigenvalue is above it."""
    return max(H.shift, H.ritz_values.min()) if H.rank == H.total_size > 0 else H.shift
