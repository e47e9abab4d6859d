"""The options that the caller named. Only those bind a run: the defaults are the solver's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_GTOL = 1e-6
"""The one default that is part of a claim: a success has no meaning without it."""
_PAPER: dict[str, Any] = {"projection": "ipm", "curvature": "lanczos", "search": "halving"}
_PAPER |= {"rank": 20, "shift": 1e-3, "margin": 1e-6, "maxls": 11}
"""The options that the manual lists for the preset."""
_OTHER_NAMES = {"tol": "gtol", "maxcor": "rank", "maxfun": "maxfev"}


class Settings:
    """`settings[name]` is an option's value, or None where the solver chooses."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        given = {name: value for name, value in options.items() if value is not None}
        for other, name in _OTHER_NAMES.items():
            if other in given:
                given.setdefault(name, given[other])
        self.paper = isinstance(given.get("preset"), str) and given["preset"] == "paper"
        self.names_gtol = "gtol" in given
        """No success may then go without it."""
        # An option that is given as None takes the preset's place too.
        preset = {name: _PAPER[name] for name in _PAPER.keys() - options.keys() if self.paper}
        self._values = {"gtol": _GTOL} | preset | given

    def __getitem__(self, name: str) -> Any:
        value = self._values.get(name)
        return None if isinstance(value, str) and value == "auto" else value

    def is_part(self, name: str) -> bool:
        """Whether the option is the user's own curvature, projection or search."""
        return not isinstance(self[name], str | None)

    @property
    def state(self) -> Mapping[str, Any]:
        """The state that the run resumes from; empty if it starts afresh."""
        resume = self["resume"]
        state = resume.get("state") if isinstance(resume, Mapping) else None
        state = state.item() if isinstance(state, np.ndarray) else state  # As savez stores it.
        return state if isinstance(state, Mapping) else {}
