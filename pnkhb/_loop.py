"""The outer loop: the paper's Algorithm 2."""

from pnkhb._run import Run
from pnkhb._status import Status
from pnkhb._stopping.progress import Progress


def iterate(run: Run, stopping: Progress) -> Status:
    """Take steps until there is a reason to stop. `run` then holds the point that was reached."""
    run.reporter.reached(run.point, run.stationarity)
    while (status := stopping.reason_to_stop()) is None:
        # Hold the variables of the estimated active set, build the metric H on the others, and
        # with it the arc of x − μH⁻¹g projected onto the box in H.
        arc = run.curvature.arc(run.point, run.stationarity)
        # Look along the arc for a step size μ that passes Armijo's test.
        outcome = run.search.along(arc)
        # Move there, learn from the step, and estimate the active set anew.
        if run.accept(arc, outcome):
            stopping.note_step(arc.point, outcome)
        else:
            stopping.note_failure(outcome)
        del arc, outcome  # They hold three vectors, and building the next arc needs the room.
    return status
