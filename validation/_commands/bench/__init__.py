"""`python -m validation bench`: run a suite, store each result as it comes, and report."""

import argparse
import math
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

from validation._commands.bench import _report, _results
from validation._commands.bench._conditions import threads, warmed
from validation._commands.bench._cutest import Cutest
from validation._commands.bench._evaluation import Evaluation
from validation._commands.bench._factor import Factor
from validation._commands.bench._fits import Fits
from validation._commands.bench._large import Large, Precond
from validation._commands.bench._many_bounds import ManyBounds
from validation._commands.bench._nist import Nist
from validation._commands.bench._no_gradient import NoGradient
from validation._commands.bench._projection import Projection
from validation._commands.bench._ranks import Ranks
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import entering, is_ours
from validation._commands.bench._sparse import Sparse
from validation._commands.bench._startup import Startup
from validation._commands.bench._step_cost import Overhead, Scaling
from validation._commands.bench._suite import Suite
from validation._commands.bench._threads import Threads
from validation._output.errors import UsageError
from validation._output.shapes import Filled, drawing_from
from validation._output.store import OUTPUT, check_writable
from validation._problem_file.variant import add_variant, open_variants

_SUITES: dict[str, type[Suite]] = {
    "large": Large,
    "cutest": Cutest,
    "nist": Nist,
    "least-squares": Fits,
    "sparse": Sparse,
    "factor": Factor,
    "no-gradient": NoGradient,
    "precond": Precond,
    "evaluation": Evaluation,
    "overhead": Overhead,
    "startup": Startup,
    "bounds": ManyBounds,
    "threads": Threads,
    "projection": Projection,
    "scaling": Scaling,
    "mpi": Ranks,
}
_RACES = ("large", "cutest")
"""The suites that a variant can enter."""
_SHAPES: dict[str, Any] = {"outcome": Filled(str), "n": int, "false_success": bool}
"""The fields that suites share and that cannot be just any number."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "suites:\n" + "\n".join(
        f"  {name:15}{suite.summary}\n{'':17}solvers: {' '.join(suite.solvers)}"
        + (f"; on request: {' '.join(suite.other_solvers)}" if suite.other_solvers else "")
        for name, suite in _SUITES.items()
    )
    parser.add_argument(
        "suite", nargs="?", default="large", choices=_SUITES, help="what to run (default: large)"
    )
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
        help="the CPU time that one run may take (default: 120; in large 180, and 30 for TNC; "
        "600 in precond and scaling; 5 in large and precond with --small)",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=OUTPUT / "bench",
        metavar="DIR",
        help="where each suite keeps a folder of results and its report (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    if args.max_time is not None and not 0 < args.max_time < math.inf:
        raise UsageError(f"--max-time must be a positive number of seconds, not {args.max_time}")
    if args.variant and args.suite not in _RACES:
        raise UsageError(f"--variant is for the suites {', '.join(_RACES)}, not {args.suite}")
    folder = args.output / (args.suite + "-small" * args.small)
    folder = folder.absolute() if args.variant else folder  # A variant's file may change folder.
    suite = _SUITES[args.suite](folder, small=args.small, max_time=args.max_time)
    with open_variants(args.variant) as files, entering(files) as variants:
        return _run_suite(suite, variants, args)


def _run_suite(suite: Suite, variants: tuple[str, ...], args: argparse.Namespace) -> int:
    known, folder = suite.solvers + suite.other_solvers, suite.folder
    solvers = [*variants, *_choose("--solvers", args.solvers or suite.solvers, known)]
    suite.other_solvers += variants
    problems = _choose("--problems", args.problems or suite.problems(), suite.problems())
    check_writable(folder / "report.html")
    stored = _stored(suite)
    solvers, skipped = ([], []) if args.redraw else _present(suite, solvers)
    for problem in problems:
        done = {s for s in stored if args.resume and _stands(suite, s, stored[s].get(problem))}
        done -= set(variants)  # Their files may have changed.
        _measure(
            suite, problem, [s for s in solvers if s not in done and suite.applies(problem, s)]
        )

    results = _stored(suite)
    if not results:
        raise UsageError(f"{folder} holds no results to redraw; run the suite first")
    with drawing_from(folder) if args.redraw else nullcontext():
        parts = [*suite.report(results), *skipped, _provenance(suite, results)]
        text, page = _report.markdown(parts), _report.page(f"pnkhb benchmark: {folder.name}", parts)
    print("\n" + text)
    print(f"\nReport: {page.write(folder / 'report.html')}")
    ours = (run for solver in filter(is_ours, results) for run in results[solver].values())
    return int(any(run["outcome"] == "error" for run in ours))


def _present(suite: Suite, solvers: Sequence[str]) -> tuple[list[str], list[str]]:
    """The solvers that can run here, and a sentence for each reason why others cannot."""
    groups: dict[str, list[str]] = {}
    for solver in solvers:
        groups.setdefault(suite.absent(solver), []).append(solver)
    present = groups.pop("", [])
    if not present:
        reasons = (f"{' and '.join(names)} cannot run: {why}" for why, names in groups.items())
        raise UsageError(f"--solvers: {'; '.join(reasons)}")
    skipped = [f"Skipped {' and '.join(names)}: {why}." for why, names in groups.items()]
    for sentence in skipped:
        print(sentence, file=sys.stderr)
    return present, skipped


def _measure(suite: Suite, problem: str, solvers: Sequence[str]) -> None:
    if not solvers:
        return
    with threads(1):
        measure = suite.prepare(problem)
    for solver in solvers:
        print(f"{problem:15} {solver:15}", end=" ", flush=True, file=sys.stderr)
        # Set afresh each time: building a problem may have loaded another threaded library.
        with threads(1):
            if suite.in_process:
                suite.warm(solver)
            record = warmed(partial(measure, solver)) if suite.in_process else measure(solver)
        _results.save(suite.folder, solver, problem, record | {"cap": suite.cap(solver)})
        work = f", work {record['work']}" if "work" in record else ""
        cause = f": {record['message']}" if record["outcome"] == "error" else ""
        print(f"{record['outcome']}, {record['time']:.3g} s{work}{cause}", file=sys.stderr)


def _stands(suite: Suite, solver: str, record: Record | None) -> bool:
    """Whether running again could add nothing: a longer cap, or a mended crash, could."""
    if record is None or record["outcome"] == "error":
        return False
    return record["outcome"] != "time cap" or record["cap"] >= suite.cap(solver)


def _stored(suite: Suite) -> Results:
    fields = ("outcome", "time", "cap", *suite.fields)
    shape = {name: _SHAPES.get(name, float) for name in fields} | suite.shapes
    problems = suite.problems()
    results = {}
    for solver in suite.solvers + suite.other_solvers:
        records = _results.load(suite.folder, solver, shape)
        results[solver] = {name: records[name] for name in problems if name in records}
    return {solver: runs for solver, runs in suite.current(results).items() if runs}


def _choose(flag: str, wanted: Sequence[str], known: Sequence[str]) -> list[str]:
    spellings = {name.lower(): name for name in known}
    chosen = [name.lower() for group in wanted for name in group.split(",") if name]
    for name in chosen:
        if name not in spellings:
            near = [spellings[match] for match in get_close_matches(name, spellings)]
            hint = f"did you mean {' or '.join(near)}?" if near else f"it has {', '.join(known)}"
            raise UsageError(f"{flag}: this suite has no {name!r}; {hint}")
    return [spellings[name] for name in dict.fromkeys(chosen)]


def _provenance(suite: Suite, results: Results) -> str:
    records = [record for runs in results.values() for record in runs.values()]
    dates = sorted(record["date"] for record in records)
    machines = " and on ".join(sorted({record["machine"] for record in records}))
    return f"Measured from {dates[0]} to {dates[-1]} UTC, {suite.conditions}, on {machines}."
