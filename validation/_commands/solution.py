"""Judge any solver's saved answer to the problem in a Python file."""

import argparse
import math
from pathlib import Path

import numpy as np

import oracles
from validation._problem_file import FILE_HELP, add_argv, open_problem
from validation._saved_point import read_points

_ARGUMENTS = ("args", "jac", "hess", "hessp", "bounds", "residuals", "loss", "f_scale")


def _positive(text: str) -> float:
    if not 0 < (number := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")
    return number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The exit status is 0 for a pass, 1 for a failure or an inconclusive verdict, and 2 for "
        "bad input."
    )
    parser.add_argument("file", type=Path, help=f"{FILE_HELP}. Here x0 may be left out")
    parser.add_argument(
        "answer", type=Path, help="the saved x: .npy, .npz, .mat, JSON, or text such as CSV"
    )
    parser.add_argument(
        "--name", help="the array, key or column that holds x (default: x, or the only one)"
    )
    parser.add_argument(
        "--decimal", choices=(".", ","), help="the decimal mark, for text that leaves it in doubt"
    )
    parser.add_argument(
        "--convex", action="store_true", help="f is convex: bound its distance from the minimum"
    )
    for flag, meaning in {
        "--xtol": "the distance allowed, as a fraction of each variable's size (default: 1e-4)",
        "--ftol": "the gain allowed, as a fraction of |f| or of 1 (default: 1e-6)",
        "--gtol": "the largest projected gradient allowed (default: any)",
        "--scale": "the least size of a variable (default: 1, unless f or the box shows another)",
        "--maxfun": "the budget of values, gradients and products (default: 2e9/n, at most 1e6)",
    }.items():
        parser.add_argument(flag, type=_positive, help=meaning)
    add_argv(parser)


def run(args: argparse.Namespace) -> int:
    saved = read_points(args.answer, args.name, args.decimal)
    flags = {name: getattr(args, name) for name in ("xtol", "ftol", "gtol", "scale", "maxfun")}
    options = {name: value for name, value in flags.items() if value is not None}
    with open_problem(args.file, args.argv, required=("fun",)) as problem:
        given = problem.given
        x, source = saved.choose(np.shape(given["x0"]) if "x0" in given else None)
        print(f"Judging an answer to {problem.name}\n{problem.found}")
        print(f"Read {x.size:,} value{'s' * (x.size != 1)} from {source}.\n", flush=True)
        if hasattr(start := given.get("x0", ()), "new_tensor"):
            x = start.new_tensor(x).reshape(start.shape)  # A PyTorch loss takes a tensor.
        options |= {name: given[name] for name in _ARGUMENTS if name in given}
        judgement = oracles.check_solution(given["fun"], x, convex=args.convex, **options)
    print(judgement)
    return 0 if judgement else 1
