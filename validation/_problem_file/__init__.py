"""A user's problem, defined by a few names in a Python file that may have been a script first."""

import argparse
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from validation._output.errors import UsageError
from validation._problem_file import failures
from validation._problem_file.names import ProblemFile, missing_names, read_names
from validation._problem_file.script import Script

__all__ = ["FILE_HELP", "ProblemFile", "add_argv", "open_problem", "protect"]

FILE_HELP = (
    "a Python file, which is run. It defines fun and x0, and may define jac, hess, hessp, "
    "bounds and args as for pnkhb.minimize, options (a dict of its options, or a function of the "
    "problem that gives one) and name. A fit defines residuals in place of fun, and may define "
    "jacobian, loss and f_scale"
)


def add_argv(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--argv",
        type=shlex.split,
        default=[],
        metavar="WORDS",
        help='what the problem file finds in sys.argv[1:], as in --argv="--size 10"',
    )


def protect(path: Path, outputs: dict[str, Path | None]) -> None:
    """Refuse any of these flags that names the problem file as its output."""
    for flag, target in outputs.items():
        if target and target.resolve() == path.resolve():
            raise UsageError(f"{flag} would overwrite the problem file {path}")


@contextmanager
def open_problem(
    path: Path, argv: Sequence[str] = (), *, required: Sequence[str] = ("fun", "x0")
) -> Iterator[ProblemFile]:
    """Run the file, and keep the process as its functions expect it until the block ends.

    The file may change folder, so use relative paths only before and after the block. An error
    that the user's code or values cause, in the block too, becomes a `UsageError` with their line.
    """
    script = Script(path, argv)
    problem = None
    with script.surroundings():
        try:
            stopped = script.run()
            if stopped and missing_names(script, required):
                raise stopped
            problem = read_names(script, required)
            yield problem
        except UsageError:
            raise
        except (Exception, SystemExit) as error:
            place = failures.place(error, script, problem.passed() if problem else ())
            if problem and not place and not isinstance(error, ValueError | TypeError | SystemExit):
                raise  # The fault is ours, and its traceback is the report.
            raise UsageError(failures.describe(error, script, place)) from error
