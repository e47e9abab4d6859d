"""Lessons on the method, whose claims are checked each time the page is written, and exercises."""

import argparse
from pathlib import Path

from validation._commands.learn import (
    algebra,
    convergence,
    hessian,
    index_sets,
    metrics,
    notebook,
    page,
    stiffness,
)
from validation._output import store
from validation._output.errors import UsageError

LESSONS = (
    metrics.stall,
    algebra.lanczos,
    algebra.woodbury,
    metrics.central_path,
    convergence.descent,
    convergence.step_size,
    convergence.fixed_points,
    convergence.theorem,
    index_sets.index_sets,
    stiffness.when_it_wins,
    hessian.whole_hessian,
)
_NOTEBOOKS = {
    "exercises": "write a Jupyter notebook in which you build the method, and each part is marked",
    "solutions": "write that notebook filled in",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 unless each claim passes and each broken one fails."
    kinds = parser.add_mutually_exclusive_group()
    for kind, summary in _NOTEBOOKS.items():
        kinds.add_argument(
            f"--{kind}", dest="notebook", action="store_const", const=kind, help=summary
        )
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help=f"where to write (default: lessons.html, exercises.ipynb or solutions.ipynb, in "
        f"{store.OUTPUT}). A notebook is never overwritten",
    )


def run(args: argparse.Namespace) -> int:
    name = f"{args.notebook}.ipynb" if args.notebook else "lessons.html"
    path = args.output or store.OUTPUT / name
    store.check_writable(path)
    if (path.suffix == ".ipynb") != bool(args.notebook):
        raise UsageError(
            f"--output must end in .ipynb with --exercises or --solutions, and only then: {path}"
        )
    return _write_notebook(path, args.notebook) if args.notebook else _write_lessons(path)


def _write_notebook(path: Path, kind: str) -> int:
    if path.exists():
        raise UsageError(
            f"{path} exists, and may hold your work; move it, or give another --output"
        )
    store.write_text(path, notebook.build(solved=kind == "solutions"))
    print(f"Open {path} in Jupyter, or in an editor that runs notebooks.")
    return 0


def _write_lessons(path: Path) -> int:
    lessons = []
    for number, build in enumerate(LESSONS, start=1):
        lessons.append(lesson := build())
        print(f"{number}. {lesson.title}\n   {lesson.claim}")
        for label, finding, expected in lesson.outcomes():
            flag = "ok" if finding.verdict is expected else "UNEXPECTED"
            print(f"   {flag}  should {expected}  {label}: {finding}")
        print(flush=True)
    print(page.summary(lessons))
    print(f"Open {page.build(lessons).write(path)} in a browser.")
    return 0 if all(lesson.ok for lesson in lessons) else 1
