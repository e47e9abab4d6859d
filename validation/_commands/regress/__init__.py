"""Compare runs with a stored baseline: a fixed suite, or the problems in a user's files."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from validation._commands.regress import baseline
from validation._commands.regress.outcome import judge
from validation._commands.regress.own import judge_files
from validation._commands.regress.record import Record
from validation._commands.regress.suite import SUITE
from validation._output import store
from validation._output.errors import UsageError
from validation._problem_file import add_argv

_OWN_BASELINE = Path("pnkhb-baseline.json")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 if nothing moved, 1 if something did, 2 for a bad file."
    parser.add_argument(
        "files",
        type=Path,
        nargs="*",
        metavar="PROBLEM",
        help="your own problem files, as for the audit command, in place of the fixed suite",
    )
    parser.add_argument(
        "--update", action="store_true", help="say what moved, then rewrite the baseline"
    )
    parser.add_argument(
        "--baseline",
        type=Path,
        metavar="FILE",
        help=f"the baseline to read or update (default: {_OWN_BASELINE} for problem files, "
        "and otherwise the one in the package)",
    )
    add_argv(parser)


def run(args: argparse.Namespace) -> int:
    def say(line: str) -> None:
        print(line, flush=True)

    if args.files:
        moved = check_files(args.files, args.baseline or _OWN_BASELINE, args.update, args.argv, say)
    elif args.argv:
        raise UsageError("--argv is for problem files, but none is named")
    else:
        moved = _check_suite(args.baseline or baseline.PACKAGED, args.update, say)
    if moved and not args.update:
        print("If the change is intended, run again with --update.")
    return int(moved > 0 and not args.update)


def check_files(
    files: Sequence[Path], path: Path, update: bool, argv: Sequence[str], say: Callable[[str], None]
) -> int:
    """How many of these problems' runs moved. The baseline's other runs are left as they are."""
    if not update and not path.exists():
        raise UsageError(f"cannot read {path}: record it first, with --update or update=True")
    stored, moved = _stored(path, update, own=True), 0
    records = dict(stored)
    for outcome in judge_files(files, argv, path, stored, update):
        records[outcome.name] = outcome.record
        moved += bool(outcome.changes)
        for line in outcome.lines():
            say(line)
        if reach := outcome.reach():
            say(f"         {reach}")
    say(f"{moved} of {len(files)} runs moved.")
    if update:
        say(f"Wrote {baseline.write(path, records, own=True)}")
    return moved


def _check_suite(path: Path, update: bool, say: Callable[[str], None]) -> int:
    stored = _stored(path, update, own=False)
    # Version 1 was written for a smaller suite, and its owner is not to blame for the rest.
    older = bool(stored) and not any("rounding" in record for record in stored.values())
    records, moved, width = {}, 0, max(map(len, SUITE))
    for name, case in SUITE.items():
        outcome = judge(name, case, stored.get(name), update)
        if older and name not in stored:
            outcome = replace(outcome, changes=[])
        records[name] = outcome.record
        moved += bool(outcome.changes)
        for line in outcome.lines(width):
            say(line)
    dropped = sorted(stored.keys() - records.keys())
    for name in dropped:
        say(f"MOVED  {name!a} is in the baseline, but not in the suite")
    moved += len(dropped)
    say(f"{moved} of {len(records) + len(dropped)} runs moved.")
    if update:
        say(f"Wrote {baseline.write(path, records)}")
    return moved


def _stored(path: Path, update: bool, *, own: bool) -> dict[str, Record]:
    if update:
        store.check_writable(path)
    # An update reads the file too, so that it never overwrites a foreign or newer one.
    return {} if update and not path.exists() else baseline.read(path, own=own)
