"""Solve a saved projection again, and check both the saved answer and today's."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import oracles
import pnkhb
from validation._output.errors import UsageError
from validation._problem_file.script import Script
from validation._problem_file.variant import Variant

_METHODS = ("auto", "dual", "ipm")
_OURS = ("", "dual", "ipm", "mehrotra", "pivoting", "euclidean", "auto")
_METRICS = (pnkhb.LowRankMetric, pnkhb.FactorMetric)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The exit status is 0 if today's solver passes, whatever the saved answer does. "
        "With --saved it is 0 if the saved answer passes, whatever today's solver does. "
        "An answer from your own projection is replayed only with --projection."
    )
    parser.add_argument("file", type=Path, help="a file from oracles.audit(..., save=FILE)")
    how = parser.add_mutually_exclusive_group()
    how.add_argument(
        "--projection",
        metavar="FILE.py[:NAME]",
        help="run your own function in place of ours. The file is run. Without a NAME, the "
        'function is its options["projection"], or else its projection or project',
    )
    how.add_argument(
        "--method",
        choices=_METHODS,
        help="how to project (default: ipm if that gave the saved answer, otherwise auto)",
    )
    parser.add_argument(
        "--referee",
        choices=("auto", "certificate", "osqp", "highs", "exact"),
        default="auto",
        help="who checks the answers (default: OSQP where it can, otherwise the certificate)",
    )
    parser.add_argument(
        "--accuracy",
        type=float,
        default=1e-8,
        help="with --projection, the error that it claims, as in an audit (default: %(default)g)",
    )
    parser.add_argument(
        "--saved", action="store_true", help="take the exit status from the saved answer"
    )
    parser.add_argument(
        "--max-gib",
        type=float,
        default=2.0,
        metavar="SIZE",
        help="refuse a file whose arrays would take more memory (default: %(default)g)",
    )


def run(args: argparse.Namespace) -> int:
    if not args.max_gib > 0:
        raise UsageError(f"--max-gib must be positive, not {args.max_gib}")
    try:
        case = oracles.Case.load(args.file, max_bytes=args.max_gib * 2**30)
    except OSError as error:
        raise UsageError(f"cannot read {args.file}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(str(error)) from None
    if args.saved and case.answer is None:
        raise UsageError(f"--saved needs a saved answer, and {args.file} holds none")
    problem = case.metric, case.y, case.lower, case.upper

    def check(z: object, multipliers: tuple[object, object] | None) -> bool:
        try:
            distance = oracles.check_projection(*problem, z, referee=args.referee)
        except (ImportError, ValueError) as error:
            raise UsageError(str(error)) from None
        findings = [
            oracles.check_feasible(z, case.lower, case.upper),
            distance,
            oracles.check_kkt(*problem, z, multipliers=multipliers),
            oracles.check_variational_inequality(*problem, z),
        ]
        for finding in findings:
            print(f"  {finding}" + (f", by {finding.referee}" if finding.referee else ""))
        return all(findings)

    print(f"{args.file}: {_describe(case.metric)}")
    if case.note:
        print(f"Saved because: {_printable(case.note)}")
    saved_passes = False
    if case.answer is not None:
        print(f"The saved answer, from {_printable(case.method) or 'an unnamed method'}:")
        saved_passes = check(case.answer, None)
    if args.projection is not None:
        passed = _run_own(case, args)
        return int(not (saved_passes if args.saved else passed))
    if case.method not in _OURS and not (args.method or args.saved):
        print("That was your own projection, which has not been run again: give --projection.")
        return 1
    method = args.method or ("ipm" if case.method == "ipm" else "auto")
    try:
        metric = (
            case.metric if isinstance(case.metric, _METRICS) else pnkhb.MatrixMetric(case.metric)
        )
        found = pnkhb.project(metric, *problem[1:], method=method)
    except ValueError as error:
        if not args.saved:
            raise UsageError(f"today's solver refuses {args.file}: {error}") from None
        print(f"Today's solver refuses this projection: {error}")
    else:
        print(f"Today's answer, from {found.method} in {found.iterations} iterations", end="")
        print(f" (converged={found.converged}):")
        passed = check(found.x, (found.lower_multipliers, found.upper_multipliers))
        print("Today's answer passes." if passed else "Today's answer does not pass.")
    if args.saved:
        passed = saved_passes
        print("The saved answer passes." if passed else "The saved answer does not pass.")
    return 0 if passed else 1


def _run_own(case: oracles.Case, args: argparse.Namespace) -> bool:
    file, _, name = args.projection.rpartition(":")
    file, name = (file, name) if file and name.isidentifier() else (args.projection, "")
    script = Script(Path(file), ())
    with script.surroundings(), Variant(script).blamed():
        script.run()
        names, options = script.names, script.names.get("options")
        usual = (options if isinstance(options, dict) else {}, names)
        choices = [names.get(name)] if name else [each.get("projection") for each in usual]
        function: Any = next(filter(callable, choices), None if name else names.get("project"))
        if not callable(function):
            wanted = name or 'options["projection"], projection or project'
            raise UsageError(f"{file} has no function {wanted}")
        limits = {"tolerance": args.accuracy, "referee": args.referee}
        report = oracles.check_projector(function, cases=[case], **limits)
    print(f"Today's answer, from {args.projection}:\n{report}")
    return report.ok


def _describe(metric: Any) -> str:
    if isinstance(metric, _METRICS):
        return repr(metric)
    if isinstance(metric, np.ndarray):
        return f"a dense metric, n={len(metric)}"
    return f"a sparse metric, n={metric.shape[0]}, with {metric.nnz} entries"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
