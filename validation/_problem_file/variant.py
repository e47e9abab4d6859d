"""A variant of the solver, as a Python file that defines `options`, for a race."""

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from validation._output.errors import UsageError
from validation._problem_file import failures
from validation._problem_file.posed import PosedProblem, fresh_options
from validation._problem_file.script import Script

_NOT_OPTIONS = ("fun", "x0", "jac", "bounds", "args", "callback")


@dataclass(frozen=True)
class Variant:
    script: Script

    @property
    def name(self) -> str:
        return re.sub(r"[^\w.-]", "_", self.script.path.stem)

    def options(self, problem: PosedProblem) -> dict[str, Any]:
        path = self.script.path
        options = fresh_options(self.script.names["options"], lambda: problem, path)
        if fixed := [name for name in _NOT_OPTIONS if name in options]:
            raise UsageError(f"{path}: the race sets {fixed[0]}, so options must not hold it")
        return options

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Report an error from the file's code, or from its options, with the user's line."""
        try:
            yield
        except UsageError:
            raise
        except (Exception, SystemExit) as error:
            place = failures.place(error, self.script, ())
            if not (place or isinstance(error, ValueError | TypeError | SystemExit)):
                raise
            raise UsageError(failures.describe(error, self.script, place)) from error


def add_variant(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--variant",
        nargs="+",
        action="extend",
        type=Path,
        default=[],
        metavar="FILE",
        help="also race the solver with the options that this Python file defines, as a dict or "
        "as a function options(problem). The file is run",
    )


@contextmanager
def open_variants(paths: Sequence[Path]) -> Iterator[list[Variant]]:
    """Run each file, and keep the process as they expect it until the block ends."""
    variants = [Variant(Script(path, ())) for path in paths]
    names = [variant.name.lower() for variant in variants]
    if twins := [name for name in names if names.count(name) > 1]:
        raise UsageError(
            f"--variant: two files are named {twins[0]}, and would share their results"
        )
    with ExitStack() as stack:
        for variant in variants:
            stack.enter_context(variant.script.surroundings())
            with variant.blamed():
                variant.script.run()
            if "options" not in variant.script.names:
                raise UsageError(
                    f"{variant.script.path} must define options at its top level: a dict of "
                    "pnkhb.minimize's options, or a function of the problem that returns one"
                )
        yield variants
