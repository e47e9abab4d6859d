"""The state from which another run can go on: plain numbers and arrays under a version.

A later release may add keys within a version, so a reader takes every added key as optional.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pnkhb._arrays import real_array

_VERSION = 1
"""The format of a state."""
_COUNTS = ("secant_steps", "next_probe", "capacity")
_DIAGONAL = ("squares", "totals", "inverse")
_GROUPS = (
    _DIAGONAL,
    ("intervals", "orders"),
    ("calibration", "calibration_f"),
    ("dense", "dense_age"),
)
"""Optional keys that come together."""


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    return {"version": _VERSION} | state


def blank_state(size: int) -> dict[str, Any]:
    """That of a run that has learnt nothing."""
    none = np.empty((0, size))
    return {"step_size": 1.0, "steps": none, "changes": none} | dict.fromkeys(_COUNTS, 0)


def read_state(resume: Any, size: int) -> dict[str, Any] | None:
    """The checked state of the result given as `resume`, which may have been through a file."""
    if resume is None:
        return None
    state = resume.get("state") if isinstance(resume, Mapping) else None
    if isinstance(state, np.ndarray) and state.shape == ():
        state = state.item()  # As `numpy.savez` stores a dict.
    if not isinstance(state, Mapping) or "version" not in state:
        if isinstance(resume, Mapping) and "history" in resume:
            return None  # Released versions stored none if a run ended before its first gradient.
        late = isinstance(resume, Mapping) and "optimality" in resume
        hint = "; a callback must read or pickle it before the next step" if late else ""
        raise ValueError(
            "resume must be a result of pnkhb.minimize with its state, but this "
            f"{type(resume).__name__} has none{hint}"
        )
    if not np.array_equal(state["version"], _VERSION):
        raise ValueError(
            f"resume has state version {state['version']}, and this pnkhb reads version "
            f"{_VERSION}; upgrade pnkhb"
        )
    return _checked({name: _plain(name, value) for name, value in state.items()}, size)


def _plain(name: str, value: Any) -> Any:
    """A Python number or a float64 array, from whatever JSON, HDF5 or the like made of it."""
    array = real_array(value, f"resume's state[{name!r}]")
    if array.ndim:
        return array
    number = float(array)
    return int(number) if number.is_integer() and name != "step_size" else number


def _checked(state: dict[str, Any], size: int) -> dict[str, Any]:
    needed = ("step_size", "steps", "changes", *_COUNTS)
    for name in needed + sum((group for group in _GROUPS if state.keys() & group), ()):
        if name not in state:
            raise ValueError(f"resume's state is incomplete: it has no {name!r}")
    for name in _COUNTS:
        if not (isinstance(state[name], int) and state[name] >= 0):
            raise ValueError(f"resume's state[{name!r}] must be a count, not {state[name]!r}")
    if np.ndim(state["step_size"]) or not 0 < state["step_size"] < np.inf:
        raise ValueError(f"resume's state['step_size'] must be above 0, not {state['step_size']}")
    for name in ("steps", "changes"):
        if np.shape(state[name]) == (0,):
            state[name] = np.empty((0, size))  # A list of no rows has lost their length.
    shape = np.shape(state["steps"])
    if len(shape) == 2 and shape[1] != size:
        raise ValueError(f"resume has {shape[1]} variables, but x0 has {size}")
    rows = (shape[0] if shape else 0, size)
    shapes = {"steps": rows, "changes": rows, "squares": (2, size), "totals": (2,)}
    shapes |= dict.fromkeys(("inverse", "intervals", "central_intervals", "orders"), (size,))
    shapes |= {"calibration": (3, size), "calibration_f": (2,)}
    shapes |= dict.fromkeys(("gained", "age", "idle_pieces", "order"), ())
    for name, expected in shapes.items():
        if name in state and np.shape(state[name]) != expected:
            found = np.shape(state[name])
            raise ValueError(f"resume's state[{name!r}] has shape {found}, not {expected}")
    if "inverse" in state and not (
        ((state["inverse"] > 0) & (state["inverse"] < np.inf)).all()
        and all(((state[name] >= 0) & (state[name] < np.inf)).all() for name in _DIAGONAL)
    ):
        raise ValueError("resume's state has a diagonal that is negative, NaN or infinite")
    return state
