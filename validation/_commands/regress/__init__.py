"""Compare a fixed suite of runs with a stored baseline."""

import argparse
from pathlib import Path

from validation._commands.regress import baseline
from validation._commands.regress.comparison import compare
from validation._commands.regress.suite import SUITE
from validation._output import store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 0 if nothing moved, 1 if something did, 2 for a bad file."
    parser.add_argument(
        "--update", action="store_true", help="say what moved, then rewrite the baseline"
    )
    parser.add_argument(
        "--baseline",
        type=Path,
        default=baseline.PACKAGED,
        metavar="FILE",
        help="the baseline to read or update (default: the one in the package)",
    )


def run(args: argparse.Namespace) -> int:
    if args.update:
        store.check_writable(args.baseline)
    # An update reads the file too, so that it never overwrites a foreign or newer one.
    fresh = args.update and not args.baseline.exists()
    stored = {} if fresh else baseline.read(args.baseline)
    records, moved = {}, 0
    width = max(map(len, SUITE))
    for name, case in SUITE.items():
        records[name] = record = case.measure()
        changes = compare(stored[name], record) if name in stored else ["not in the baseline"]
        moved += bool(changes)
        counts = ", ".join(f"{key} {count}" for key, count in record["counts"].items())
        print(f"{'MOVED' if changes else 'same':5}  {name:{width}}  {counts}", flush=True)
        for change in changes:
            print(f"         {change}")
    dropped = sorted(stored.keys() - records.keys())
    for name in dropped:
        print(f"MOVED  {name!a} is in the baseline, but not in the suite")
    moved += len(dropped)
    print(f"{moved} of {len(records) + len(dropped)} runs moved.")
    if args.update:
        print(f"Wrote {baseline.write(args.baseline, records)}")
    elif moved:
        print("If the change is intended, run again with --update.")
    return int(moved > 0 and not args.update)
