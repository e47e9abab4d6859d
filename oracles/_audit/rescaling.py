"""The diagonal that the solver measures for itself where the variables' units differ widely."""

import numpy as np

import pnkhb
from oracles._audit.evaluations import Evaluator
from oracles._finding import Finding, judge, require
from oracles._inputs.operator import EPS
from oracles._inputs.reductions import Array

UNCHECKED = "The solver rescaled the variables by curvatures of its own, which were not checked."


class Rescaling:
    """Each record shows that diagonal on its free variables only."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._team = evaluator, evaluator.team
        self.inverse: Array | None = None
        """NaN for a variable that has been held since the diagonal was measured."""
        self.unchecked = False

    def is_new(self, step: pnkhb.Step) -> bool:
        if self.inverse is None:
            return True
        return bool(self._team.count(np.abs(self.inverse[~step.held] * step.scaling**2 - 1) > 1e-9))

    def read(self, step: pnkhb.Step, *, new: bool) -> Array:
        if new or self.inverse is None:
            self.inverse = np.full(step.x.size, np.nan)
        self.inverse[~step.held] = step.scaling**-2.0
        return self.inverse

    def check(self, step: pnkhb.Step) -> Finding:
        """A new diagonal is each variable's move over its change of slope, in one of the probes."""
        settings, team, free = self._evaluator.settings, self._team, ~step.held
        if settings.paper or settings["shift"] or not settings["diagonal"]:
            return require("model", False, "the variables were rescaled against the options")
        probes = [(c.x, c.gradient) for c in self._evaluator.log.calls if c.gradient is not None]
        if team.sum(int(not probes)):
            self.unchecked = True
            return require("model", True, "")
        trials = [trial.x for trial in step.trials]
        errors, measured = np.full(step.scaling.size, np.inf), np.ones(step.scaling.size, bool)
        for x, gradient in probes:
            move, change = np.abs(x - step.x)[free], np.abs(gradient - step.gradient)[free]
            if any(np.array_equal(x, trial) for trial in trials):
                break
            error = np.abs(move * step.scaling**2 / change - 1) - 2 * EPS * np.abs(x[free]) / move
            errors = np.where(move > 0, np.fmin(errors, error), errors)
            # Where a probe saw no curvature, the solver has to guess.
            measured &= (move == 0) | ((change > 0) & (change < np.inf))
        measured &= (errors < np.inf) & (np.abs(np.log10(step.scaling)) < 120)
        return judge("metric", team.max(errors[measured]), 1e-6, detail="the measured diagonal")
