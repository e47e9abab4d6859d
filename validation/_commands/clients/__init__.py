"""Run other libraries' own tests with L-BFGS-B and with `pnkhb.compat`."""

import argparse
from pathlib import Path
from typing import Any

from validation._commands.clients.report import Comparison, compare, describe
from validation._commands.clients.runner import locate, run_tests, versions
from validation._commands.clients.suites import SUITES
from validation._output import store
from validation._output.errors import UsageError

_FORMAT, _VERSION = "pnkhb-clients", 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The exit status is 0 if at most 1% of the tests that pass with L-BFGS-B fail with pnkhb, "
        "1 if more do, and 2 if the tests could not be run."
    )
    parser.add_argument(
        "libraries", nargs="*", metavar="LIBRARY", help=f"any of {', '.join(SUITES)} (default: all)"
    )
    parser.add_argument("--quick", action="store_true", help="a subset that takes seconds")
    parser.add_argument(
        "-k", dest="keyword", default="", metavar="WORDS", help="choose tests, as pytest's -k does"
    )
    parser.add_argument(
        "--reuse",
        action="store_true",
        help="take L-BFGS-B's side from the output folder, if it is there for the same tests",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=store.OUTPUT / "clients",
        metavar="FOLDER",
        help="where each run's tests and calls are stored (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> int:
    libraries = list(dict.fromkeys(args.libraries or SUITES))
    locate("pytest")
    for library in libraries:
        if library not in SUITES:
            raise UsageError(f"unknown library {library!r}; choose from {', '.join(SUITES)}")
        locate(SUITES[library].package)
        store.check_writable(_path(args, library, "lbfgsb"))
    comparisons = {}
    for library in libraries:
        theirs = _reused(args, library) or _measure(args, library, "lbfgsb", None)
        ours = _measure(args, library, "pnkhb", list(theirs["tests"]))
        comparisons[library] = compare(theirs, ours)
    total = sum(comparisons.values(), Comparison([], {}, []))
    if not total.passed:
        raise UsageError("no test that was chosen both calls L-BFGS-B and passes with it")
    print(describe(comparisons | ({"all": total} if len(libraries) > 1 else {})))
    return int(not total.acceptable)


def _path(args: argparse.Namespace, library: str, solver: str) -> Path:
    return Path(args.output, f"{library}{'-quick' * args.quick}-{solver}.json")


def _setting(args: argparse.Namespace, library: str) -> dict[str, Any]:
    return {"versions": versions(library), "keyword": args.keyword}


def _reused(args: argparse.Namespace, library: str) -> dict[str, Any] | None:
    path = _path(args, library, "lbfgsb")
    if not (args.reuse and path.exists()):
        return None
    stored = store.read(path, _FORMAT, _VERSION, required=("setting", "tests", "calls"))
    return stored if stored["setting"] == _setting(args, library) else None


def _measure(
    args: argparse.Namespace, library: str, solver: str, tests: list[str] | None
) -> dict[str, Any]:
    print(f"Running {library}'s tests with {solver}", flush=True)
    record = run_tests(library, solver, quick=args.quick, keyword=args.keyword, tests=tests)
    content = {"setting": _setting(args, library), **record}
    store.write(_path(args, library, solver), _FORMAT, _VERSION, content)
    return record
