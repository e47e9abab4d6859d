"""`python -m validation bench`: run a suite, store each result as it comes, and report."""

import argparse
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from validation._commands.bench import _report, _solvers
from validation._commands.bench._comparison import MARKS
from validation._commands.bench._cutest import CUTEST, NO_GRADIENT
from validation._commands.bench._evaluation import EVALUATION
from validation._commands.bench._fits import FITS, LEAST_SQUARES
from validation._commands.bench._nist import NIST
from validation._commands.bench._projection import PROJECTION
from validation._commands.bench._races import FACTOR, LARGE, SPARSE
from validation._commands.bench._reference import reference
from validation._commands.bench._results import VARIANT, Folder, as_stored
from validation._commands.bench._startup import STARTUP
from validation._commands.bench._suite import Solver, Suite
from validation._output.errors import UsageError
from validation._output.shapes import drawing_from
from validation._output.store import OUTPUT, check_writable
from validation._problem_file.variant import add_variant
from validation._runner import ONCE, Record, cut_short, entering, run_grid
from validation._runner.conditions import warmed

SUITES = {
    "large": LARGE,
    "sparse": SPARSE,
    "factor": FACTOR,
    "cutest": CUTEST,
    "no-gradient": NO_GRADIENT,
    "nist": NIST,
    "fits": FITS,
    "least-squares": LEAST_SQUARES,
    "evaluation": EVALUATION,
    "startup": STARTUP,
    "projection": PROJECTION,
}
_SMALL_CAP = 5.0
"""A small run that gets there takes under a second."""
_BRIEF = 0.01
"""A run of fewer seconds is made again at once, since it found the processor's caches cold."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "suites, with their solvers and time caps; those in brackets on request:"
    for name, suite in SUITES.items():
        solvers = (f"[{key}]" if each.on_request else key for key, each in suite.solvers.items())
        parser.epilog += f"\n  {name:15}{suite.summary}\n{'':17}{' '.join(solvers)}"
        parser.epilog += f"; {suite.max_time:g} s" * math.isfinite(suite.max_time)
    parser.add_argument("suite", nargs="?", default="large", help="what to run (default: large)")
    parser.add_argument(
        "--problems", nargs="+", metavar="NAME", help="run only these problems (default: all)"
    )
    parser.add_argument(
        "--solvers",
        nargs="+",
        metavar="NAME",
        help="run only these solvers; the report compares them with the stored runs of the others",
    )
    add_variant(parser)
    parser.add_argument(
        "--resume",
        action="store_true",
        help="skip the runs that are stored already, instead of replacing them",
    )
    parser.add_argument(
        "--redraw", action="store_true", help="run nothing, and report on the stored results"
    )
    parser.add_argument(
        "--small", action="store_true", help="use small problems, for a trial that takes seconds"
    )
    parser.add_argument(
        "--max-time",
        type=float,
        metavar="SECONDS",
        help=f"the CPU time that one run may take (default: the suite's, or {_SMALL_CAP:g} with "
        "--small)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=OUTPUT / "bench",
        metavar="DIR",
        help="where each suite keeps a folder of results and its report (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    path = args.output / (args.suite + "-small" * args.small)
    if args.suite not in SUITES:
        if not (args.redraw and (stored := as_stored(path))):
            raise UsageError(f"there is no suite {args.suite!r}; choose from {', '.join(SUITES)}")
        _show(path, [_report.every_field(column) for column in stored.values()], [])
        return 0
    suite = SUITES[args.suite]
    if args.max_time is not None and not 0 < args.max_time < math.inf:
        raise UsageError(f"--max-time must be a positive number of seconds, not {args.max_time}")
    if args.variant and not suite.variants:
        races = ", ".join(name for name, each in SUITES.items() if each.variants)
        raise UsageError(f"--variant is for the suites {races}, not {args.suite}")
    path = path.absolute() if args.variant else path  # A variant's file may change folder.
    solvers, problems = dict(suite.solvers), list(suite.cases(small=args.small))
    usual = [name for name, solver in solvers.items() if not solver.on_request]
    chosen = _choose("--solvers", args.solvers or usual, list(solvers))
    args.problems = _choose("--problems", args.problems or problems, problems)
    check_writable(path / "report.html")
    folder = Folder(path, suite)
    with entering(args.variant, solvers, VARIANT, _solvers.variant) as variants:
        wanted = {name: solvers[name] for name in [*variants, *chosen]}
        notes = [] if args.redraw else _measure(suite, folder, wanted, args)
        results = folder.results(solvers, problems)
    if not results:
        raise UsageError(f"{path} holds no results to redraw; run the suite first")
    with drawing_from(path) if args.redraw else nullcontext():
        _show(path, suite.report(results), [MARKS, *notes, _report.provenance([results])])
    ours = (run for column in results.values() if column.ours for run in column.runs.values())
    return int(any(run["outcome"] == "error" for run in ours))


def _show(path: Path, parts: Sequence[_report.Part], notes: Sequence[str]) -> None:
    text, page = _report.render(f"pnkhb benchmark: {path.name}", parts, notes)
    print(f"\n{text}\n\nReport: {page.write(path / 'report.html')}")


def _measure(
    suite: Suite, folder: Folder, solvers: Mapping[str, Solver], args: argparse.Namespace
) -> list[str]:
    """Make and store the runs. Returns a sentence for each solver that is not installed."""
    absent = {
        name: f'it needs {solver.needs}; run pip install ".[bench]" in a clone'
        for name, solver in solvers.items()
        if not find_spec(solver.needs)
    }
    if len(absent) == len(solvers):
        reasons = (f"{name} cannot run: {why}" for name, why in absent.items())
        raise UsageError(f"--solvers: {'; '.join(reasons)}")
    cases = suite.cases(small=args.small)
    cap = args.max_time or (_SMALL_CAP if args.small else suite.max_time)
    turns = ONCE if args.small else replace(suite.turns, seconds=min(suite.turns.seconds, cap))

    def is_due(problem: str, name: str) -> bool:
        if name in absent or name in cases[problem].without:
            return False
        # A variant's file may have changed, a crash been mended, or the cap been raised.
        if not args.resume or name.startswith(VARIANT) or not (run := folder.get(name, problem)):
            return True
        return cut_short(run) and (run["outcome"] == "error" or run["cap"] < cap)

    def prepare(name: str) -> Callable[[str], Record]:
        case = cases[name]
        problem = case.built(small=args.small)
        known = [reference(folder, name, problem, restart=case.restart)] if suite.referenced else []

        def measure(solver: str) -> Record:
            suite.warm(solvers[solver])
            once = partial(warmed, partial(suite.measure, problem, solvers[solver], cap, *known))
            record = once()
            return once() if turns.rounds > 1 and record["time"] < _BRIEF else record

        return measure

    cells = {problem: [s for s in solvers if is_due(problem, s)] for problem in args.problems}
    for problem, solver, record in run_grid(cells, prepare, turns):
        folder.save(solver, problem, record | {"cap": cap})
        rounds = f", the median of {len(record['rounds'])}" if "rounds" in record else ""
        cause = f": {record['message']}" if record["outcome"] == "error" else ""
        ending = f"{record['outcome']}, {record['time']:.3g} s{rounds}{cause}"
        print(f"{problem:15} {solver:15} {ending}", file=sys.stderr)
    return [f"Skipped {name}: {why}." for name, why in absent.items()]


def _choose(flag: str, wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    spellings = {name.lower(): name for name in known}
    chosen = [name.lower() for group in wanted for name in group.split(",") if name]
    for name in chosen:
        if name not in spellings:
            near = [spellings[match] for match in get_close_matches(name, spellings)]
            hint = f"did you mean {' or '.join(near)}?" if near else f"it has {', '.join(known)}"
            raise UsageError(f"{flag}: this suite has no {name!r}; {hint}")
    return [spellings[name] for name in dict.fromkeys(chosen)]
