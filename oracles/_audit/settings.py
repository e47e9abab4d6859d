"""The options of a run, read from the manual and not from the solver."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_DEFAULTS: dict[str, Any] = {
    "preset": "auto",
    "active_set": "augmented",
    "projection": "auto",
    "curvature": "auto",
    "diagonal": True,
    "armijo": 1e-4,
    "margin": 0.0,
    "gtol": 1e-6,
    "ftol": 0.0,
    "xtol": 0.0,
    "maxiter": 15000,
    "maxfev": math.inf,
    "maxls": 30,
}
_PAPER = {
    "rank": 20,
    "shift": 1e-3,
    "projection": "ipm",
    "curvature": "lanczos",
    "margin": 1e-6,
    "maxls": 11,
}
_OTHER_NAMES = {"tol": "gtol", "maxcor": "rank", "maxfun": "maxfev"}


class Settings:
    """`settings[name]` is an option's value, or None where the solver chooses."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.given = {name: value for name, value in options.items() if value is not None}
        """What the caller asked for by name, under our own names."""
        for other, name in _OTHER_NAMES.items():
            if other in self.given:
                self.given.setdefault(name, self.given[other])
        preset = self.given.get("preset")
        self.paper = isinstance(preset, str) and preset == "paper"
        # For these two, None is a choice of its own: the solver's.
        released = {name: None for name in ("rank", "shift") if name in options}
        self._values = _DEFAULTS | (_PAPER if self.paper else {}) | released | self.given

    def __getitem__(self, name: str) -> Any:
        return self._values.get(name)

    def binding(self, name: str, step: Any) -> Any:
        """An option that the step has to obey. Another solver may have its own defaults."""
        return self[name] if is_native(step) else self.given.get(name)

    @property
    def state(self) -> Mapping[str, Any]:
        """The state that the run resumes from; empty if it starts afresh."""
        resume = self["resume"]
        state = resume.get("state") if isinstance(resume, Mapping) else None
        state = state.item() if isinstance(state, np.ndarray) else state  # As savez stores it.
        return state if isinstance(state, Mapping) else {}


def is_native(step: Any) -> bool:
    """Whether a record names its curvature model, and so claims to follow pnkhb's own rules."""
    return getattr(step, "curvature", None) is not None
