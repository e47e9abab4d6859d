"""The outer loop: the paper's Algorithm 2, and all the control flow of a run.

Only this loop moves the point, takes a look or changes the model. The judge tells it which.
"""

from collections.abc import Callable

from pnkhb._problem.point import Point
from pnkhb._projection.line import line_arc
from pnkhb._run import Run
from pnkhb._stopping.evidence import Look
from pnkhb._stopping.judge import Ending, Next
from pnkhb._stopping.progress import Progress

Judge = Callable[[Point, Look | None, Progress], Next | Ending]


def iterate(run: Run, judge: Judge) -> Ending:
    """Go on until the judge ends the run. `run` then holds the point that was reached."""
    progress, search, look = run.progress, run.search, None
    run.reporter.reached(run.point, run.stationarity)
    while True:
        match judge(run.point, look, progress):
            case Next.STEP:
                # Hold the variables of the estimated active set, build the metric H on the others,
                # and with it the arc of x − μH⁻¹g projected onto the box in H.
                arc = run.chooser.arc(run.point, run.stationarity)
                # Look along the arc for a step size μ that passes Armijo's test.
                outcome = search.along(arc)
                if outcome.detour is not None:
                    run.reporter.searched(arc, outcome)
                    arc = line_arc(run.point, outcome.detour, run.step_box, run.reducer)
                    outcome = search.lower_along(arc)
            case Next.ESCAPE if look is not None and look.way is not None:
                arc = line_arc(run.point, look.way, run.step_box, run.reducer)
                outcome = search.lower_along(arc)
            case Next.LOOK:
                look = run.look()
                continue
            case Next.ADOPT if look is not None:
                run.adopt(look)
                continue
            case Next.RESIZE if look is not None and look.smaller is not None:
                run.resize(look.smaller)
                look = None
                continue
            case Next.REFINE:
                if (refined := run.evaluator.refine(run.point)) is not None:
                    run.move_to(refined)
                    look = None
                progress.note_refinement(refined, run.stationarity)
                continue
            case Next.RECOVER:
                progress.note_recovery(run.chooser.recover())
                continue
            case Ending() as ending:
                return ending

        run.reporter.searched(arc, outcome)
        if outcome.point is not None:
            # Move there, learn from the step, and estimate the active set anew.
            run.accept(arc, outcome)
        elif outcome.box is not None:
            run.narrow(outcome.box)
        elif arc.escape and look is not None and look.way is not None:
            look = look.discredited()
            continue
        else:
            progress.note_failure(outcome)
        look = None
        del arc, outcome  # They hold three vectors, and building the next arc needs the room.
