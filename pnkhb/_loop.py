"""The outer loop: the paper's Algorithm 2."""

from pnkhb._run import Run
from pnkhb._safeguards import Safeguards
from pnkhb._status import Status


def iterate(run: Run, safeguards: Safeguards) -> Status:
    """Take steps until there is a reason to stop. `run` then holds the point that was reached."""
    run.reporter.reached(run.point, run.stationarity)
    while (status := safeguards.reason_to_stop()) is None:
        # Hold the variables of the estimated active set, build the metric H on the others, and
        # with it the arc of x − μH⁻¹g projected onto the box in H.
        arc = run.curvature.arc(run.point, run.stationarity)
        # Look along the arc for a step size μ that passes Armijo's test.
        outcome = run.search.along(arc)
        # Move there, learn from the step, and estimate the active set anew.
        if not (run.accept(arc, outcome) or safeguards.recover(outcome)):
            run.stopping.note_failure(outcome, run.stationarity)
        del arc, outcome  # They hold three vectors, and building the next arc needs the room.
    return status
