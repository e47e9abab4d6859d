"""Lessons on the method, whose claims are checked each time the page is written."""

import argparse
from pathlib import Path

from validation._commands.learn import (
    algebra,
    convergence,
    hessian,
    index_sets,
    metrics,
    page,
    stiffness,
)
from validation._output import store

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


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 unless each claim passes and each broken one fails."
    parser.add_argument(
        "--output",
        type=Path,
        default=store.OUTPUT / "lessons.html",
        metavar="FILE",
        help="where to write the page (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    store.check_writable(args.output)
    lessons = []
    for number, build in enumerate(LESSONS, start=1):
        lessons.append(lesson := build())
        print(f"{number}. {lesson.title}\n   {lesson.claim}")
        for label, finding, expected in lesson.outcomes():
            flag = "ok" if finding.verdict is expected else "UNEXPECTED"
            print(f"   {flag}  should {expected}  {label}: {finding}")
        print(flush=True)
    print(page.summary(lessons))
    print(f"Open {page.build(lessons).write(args.output)} in a browser.")
    return 0 if all(lesson.ok for lesson in lessons) else 1
