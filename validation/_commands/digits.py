"""The main job: the paper's bounded multinomial regression on MNIST digits, audited."""

import argparse

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.optimize import OptimizeResult

from pnkhb import Status
from validation._output import audited_run
from validation._output.errors import UsageError
from validation.problems import Multinomial

_PAPERS_STEPS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--preset",
        choices=("paper", "auto"),
        default="paper",
        help="the method as published, or pnkhb's default solver (default: %(default)s)",
    )
    parser.add_argument(
        "--features",
        type=int,
        default=4000,
        metavar="N",
        help="random features an image; there are 10(N + 1) variables (default: %(default)s)",
    )
    parser.add_argument(
        "--maxiter",
        type=int,
        default=_PAPERS_STEPS,
        metavar="N",
        help="steps to take (default: %(default)s, as in the paper)",
    )
    audited_run.add_arguments(parser, "digits")


def run(args: argparse.Namespace) -> int:
    for flag in "features", "maxiter":
        if getattr(args, flag) < 1:
            raise UsageError(f"--{flag} must be at least 1, not {getattr(args, flag)}")
    audited_run.check_paths(args)
    title = "Bounded multinomial regression on MNIST digits"
    print(title, flush=True)
    try:
        problem = Multinomial(features=args.features)
    except MemoryError as error:
        raise UsageError(f"--features {args.features} is too many: {error}") from None
    print(f"{problem.x0.size:,} weights in [-0.05, 0.05]; each step is audited.\n", flush=True)
    accuracy = [problem.accuracy(problem.x0)]

    def score(intermediate_result: OptimizeResult) -> None:
        accuracy.append(problem.accuracy(intermediate_result.x))

    audited = audited_run.AuditedRun(
        {
            "fun": problem.fun,
            "x0": problem.x0,
            "jac": problem.jac,
            "hessp": problem.hessp,
            "bounds": problem.bounds,
            "callback": score,
            "preset": args.preset,
            "maxiter": args.maxiter,
        },
        args,
    )
    result = audited.report.result
    train, held_out = problem.accuracy(result.x)
    whose = "the paper's " * (result.nit == _PAPERS_STEPS)
    ending = (
        f"The solver trained a digit classifier for {whose}{result.nit} "
        f"step{'s' * (result.nit != 1)}, each checked against the method. The loss went from "
        f"{result.history[0]['fun']:.3g} to {result.fun:.3g}, and {held_out:.1%} of the held-out "
        "digits are read correctly. It stops there by design (--maxiter), and claims no minimum."
    )
    return audited.finish(
        title,
        [
            f"Data: {problem.source}.",
            f'Method: preset="{args.preset}", for a budget of {args.maxiter} steps.',
            f"Held-out accuracy: {held_out:.1%} (training: {train:.1%}).",
        ],
        (_fit(accuracy, result.x), "Errors at each step, and the final weights."),
        ending=ending if result.status is Status.MAXITER else "",
    )


def _fit(accuracy: list[tuple[float, float]], weights: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    errors, spread = figure.subplots(1, 2)
    errors.plot(100 * (1 - np.array(accuracy)), marker=".", label=["training", "held out"])
    errors.set_yscale("symlog", linthresh=1)
    errors.set_yticks([0, 1, 3, 10, 30, 100], ["0", "1", "3", "10", "30", "100"])
    errors.set(xlabel="step", title="misclassified images, %", ylim=(-0.1, 100))
    errors.xaxis.set_major_locator(MaxNLocator(integer=True))
    errors.grid(alpha=0.3)
    errors.legend()
    spread.hist(weights, bins=50, range=(-0.05, 0.05))
    spread.set(xlabel="weight", title="weights between the bounds")
    return figure
