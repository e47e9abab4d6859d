"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended. Only CONVERGED is a success; 0, 1, 2 and 99 agree with L-BFGS-B's codes."""

    __module__ = "pnkhb"  # Pickled results then name nothing private.

    CONVERGED = 0
    MAXITER = 1
    STALLED = 2
    MAXFEV = 3
    MAX_TIME = 4
    FTOL = 5
    XTOL = 6
    UNBOUNDED = 7
    BAD_GRADIENT = 8
    NOT_FINITE = 9
    INTERRUPTED = 10
    CALLBACK = 99

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return explain(self, "resume=result")


def explain(status: Status, argument: str) -> str:
    """A status's message, for a door at which a run goes on by this `argument`."""
    return _MESSAGES[status].format(argument)


_MESSAGES = {
    Status.CONVERGED: "Converged: the test for success is met.",
    Status.MAXITER: "Reached maxiter iterations. Raise it, or go on with {}.",
    Status.STALLED: (
        "Stalled: no lower point is found, and the test for success is not met. "
        "Rounding or noise in f or its gradient is the usual cause: raise gtol, or test the "
        "gradient with oracles.check_derivatives."
    ),
    Status.MAXFEV: "Reached maxfev evaluations. Raise it, or go on with {}.",
    Status.MAX_TIME: "Reached the time limit max_time. Raise it, or go on with {}.",
    Status.FTOL: (
        "A step lowered f by less than ftol, but the test for success is not met. "
        "Lower ftol to go further."
    ),
    Status.XTOL: (
        "A step was shorter than xtol, but the test for success is not met. "
        "Lower xtol to go further."
    ),
    Status.UNBOUNDED: (
        "The problem looks unbounded below: f keeps falling without limit. "
        "Add bounds or a regulariser."
    ),
    Status.BAD_GRADIENT: (
        "f does not fall where its gradient says that it does, so the gradient is probably wrong. "
        "Test it with oracles.check_derivatives."
    ),
    Status.NOT_FINITE: (
        "f or its gradient is NaN or infinite at every point tried, however short the step. "
        "Tighten the bounds to where f is defined."
    ),
    Status.INTERRUPTED: "An exception interrupted the run. Go on with {}.",
    Status.CALLBACK: "The callback raised StopIteration. Go on with {}.",
}


class Stop(Exception):
    """Ends a run from any depth, with its best point."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status
