"""Solve a saved projection again, and check both the saved answer and today's."""

import argparse
from pathlib import Path

import oracles
import pnkhb
from validation._output.errors import UsageError

_METHODS = ("auto", "dual", "ipm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 if today's solver passes, whatever the saved answer does."
    parser.add_argument("file", type=Path, help="a file from oracles.audit(..., save=FILE)")
    parser.add_argument(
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


def run(args: argparse.Namespace) -> int:
    try:
        case = oracles.Case.load(args.file)
    except OSError as error:
        raise UsageError(f"cannot read {args.file}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(str(error)) from None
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

    print(f"{args.file}: {case.metric!r}")
    if case.note:
        print(f"Saved because: {_printable(case.note)}")
    if case.answer is not None:
        print(f"The saved answer, from {_printable(case.method) or 'an unnamed method'}:")
        check(case.answer, None)
    found = pnkhb.project(
        *problem, method=args.method or ("ipm" if case.method == "ipm" else "auto")
    )
    print(f"Today's answer, from {found.method} in {found.iterations} iterations", end="")
    print(f" (converged={found.converged}):")
    passed = check(found.x, (found.lower_multipliers, found.upper_multipliers))
    print("Today's answer passes." if passed else "Today's answer does not pass.")
    return 0 if passed else 1


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
