"""Solve and audit a user's own problem, defined by a few names in a Python file."""

import argparse
from pathlib import Path

from validation._output import audited_run
from validation._problem_file import FILE_HELP, add_argv, open_problem, protect


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=FILE_HELP)
    add_argv(parser)
    audited_run.add_arguments(parser, "audit")


def run(args: argparse.Namespace) -> int:
    audited_run.check_paths(args)
    protect(args.file, {"--output": args.output, "--save": args.save})
    args.save = args.save and args.save.absolute()  # It is written from the file's own folder.
    with open_problem(args.file, args.argv) as problem:
        title = f"Audit of {problem.name}"
        print(f"{title}\n{problem.found}\n", flush=True)
        audited = audited_run.AuditedRun(problem.arguments, args)
    return audited.finish(title, [problem.found])
