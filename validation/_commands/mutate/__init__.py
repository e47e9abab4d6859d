"""Mutation testing: make small mistakes in the solver's source, and count those that are caught."""

import argparse
import hashlib
import os
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path

from threadpoolctl import threadpool_limits

from validation._commands.mutate import results
from validation._commands.mutate.mutations import Mutant, mutants_of
from validation._commands.mutate.snapshot import Snapshot
from validation._commands.mutate.trial import Court
from validation._commands.regress import baseline
from validation._commands.regress.suite import SUITE
from validation._commands.regress.variety import variety
from validation._output import store
from validation._output.errors import UsageError

_TARGETS = (
    *("_loop.py", "_run.py", "_stopping/*", "_metrics/*"),
    *("_search/*", "_curvature/*", "_projection/*", "_kernels/*"),
)
_NOT_NUMERICAL = ("__init__.py", "compiler.py", "cache.py")
RUNS = variety(seed=1)
"""Not the suite's seed: `regress` would then catch every changed result by construction."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Each verdict is stored at once, and the same command goes on from there."
    add = parser.add_argument
    add("--count", type=int, default=200, help="draw until so many change a result (default: 200)")
    add("--seed", type=int, default=0, help="of the draw (default: 0)")
    add("--files", nargs="+", metavar="PATTERN", help="mutate only these, as in '_search/*'")
    add("--minutes", type=float, help="stop after this much processor time")
    add(
        "--output",
        type=Path,
        metavar="FILE",
        help=f"the stored verdicts (default: {store.OUTPUT / 'mutants-SEED.json'})",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--fresh", action="store_true", help="forget the stored verdicts")
    add(
        "--survivors",
        action="store_true",
        help="try again the stored mutants that got past a check",
    )
    add("--only", nargs="+", metavar="ID", help="try again these stored mutants")
    add("--report", action="store_true", help="print the stored verdicts, and try nothing")


def run(args: argparse.Namespace) -> int:
    if args.count < 1:
        raise UsageError(f"--count must be at least 1, not {args.count}")
    path = args.output or store.OUTPUT / f"mutants-{args.seed}.json"
    needs_stored = args.survivors or args.only or args.report
    # A fresh start reads the file too, so that it never overwrites a foreign or newer one.
    verdicts = results.load(path, args.seed) if needs_stored or path.exists() else {}
    if unknown := set(args.only or ()) - verdicts.keys():
        raise UsageError(f"{path} holds no mutant {', '.join(sorted(unknown))}")
    if args.fresh:
        verdicts = {}
    snapshot = Snapshot()
    if not args.report:
        if not hasattr(os, "fork"):
            raise UsageError("mutate needs fork, which Windows lacks; run it under WSL")
        store.check_writable(path)
        with threadpool_limits(1):  # A pool of threads does not survive a fork.
            _measure(args, snapshot, verdicts, path)
    print("", *results.summary(verdicts, snapshot.digest), sep="\n")
    return 0


def _measure(
    args: argparse.Namespace, snapshot: Snapshot, verdicts: results.Verdicts, path: Path
) -> None:
    mutants, start = _mutants(snapshot, args.files, args.seed), _processor_seconds()
    print(f"Running the unchanged solver on {len(RUNS)} problems and the suite.", flush=True)
    court = Court(snapshot, RUNS, SUITE, baseline.read(baseline.PACKAGED))
    for name, checks in court.excused.items():
        if checks:
            print(f"Not counted, since they do not pass unchanged in {name!r}:", *sorted(checks))
    if args.survivors or args.only:
        chosen = _again(args, mutants, verdicts, path)
    else:
        chosen = _draw(mutants, court, verdicts, args.count)
    for mutant in chosen:
        before = _processor_seconds()
        if args.minutes is not None and before - start > 60 * args.minutes:
            print("The time is spent.")
            break
        verdict = court.judge(mutant)
        verdicts[mutant.id] = verdict = verdict | {
            **{"file": mutant.file, "line": mutant.node.lineno, "scope": mutant.scope},
            **{"kind": mutant.kind, "diff": mutant.diff, "code": snapshot.digest},
            "seconds": round(_processor_seconds() - before, 2),
        }
        results.save(path, args.seed, verdicts)
        print(results.progress_line(mutant.id, verdict), flush=True)


def _mutants(snapshot: Snapshot, patterns: list[str] | None, seed: int) -> list[Mutant]:
    """All mutants, shuffled so that an edit to the source leaves the others in their order."""
    files = [
        file
        for file in snapshot.sources
        if file.startswith("pnkhb/") and not file.endswith(_NOT_NUMERICAL)
        if any(fnmatch(file, f"pnkhb/{p.removeprefix('pnkhb/')}") for p in patterns or _TARGETS)
    ]
    if not files:
        raise UsageError(f"--files matches no source file of pnkhb: {' '.join(patterns or ())}")
    mutants = [mutant for file in files for mutant in mutants_of(file, snapshot.sources[file])]
    return sorted(mutants, key=lambda m: hashlib.sha256(f"{seed} {m.id}".encode()).digest())


def _draw(
    mutants: list[Mutant], court: Court, verdicts: results.Verdicts, count: int
) -> Iterator[Mutant]:
    def reached(mutant: Mutant) -> bool:
        return not mutant.scope or any((mutant.file, n) in court.executed for n in mutant.lines)

    live = list(filter(reached, mutants))
    print(f"Of {len(mutants):,} mutants, {len(live):,} are on lines that the runs execute.")
    for mutant in live:
        if sum(verdict["outcome"] == "changed" for verdict in verdicts.values()) >= count:
            return
        if mutant.id not in verdicts:
            yield mutant


def _again(
    args: argparse.Namespace, mutants: list[Mutant], verdicts: results.Verdicts, path: Path
) -> Iterator[Mutant]:
    known = {mutant.id: mutant for mutant in mutants}
    for identity in args.only or [key for key in verdicts if results.survived(verdicts[key])]:
        if identity in known:
            yield known[identity]
        elif not args.files:
            # It stays a survivor: dropping it would flatter the figure.
            print(f"{identity}  is no longer in the source, and keeps its verdict in {path}")


def _processor_seconds() -> float:
    return sum(os.times()[:4])
