"""One audited solve, shown as it goes and saved as a page. `digits` and `audit` both end here."""

from __future__ import annotations

import argparse
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.optimize import OptimizeResult

import oracles
import pnkhb
from validation._output.html import Page
from validation._output.store import OUTPUT, check_writable

REFEREES = ("auto", "osqp", "highs", "exact", "certificate")
_HEADER = ("step", "f", "optimality", "step size", "trials", "rank", "held", "checks", "seconds")
_WIDTHS = (4, 14, 10, 9, 6, 4, 8, 8, 7)
_SMALLEST_RATIO = 1e-12


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    parser.add_argument(
        "--output",
        type=Path,
        default=OUTPUT / f"{command}.html",
        metavar="FILE",
        help="where the HTML report goes (default: %(default)s)",
    )
    parser.add_argument(
        "--referee",
        choices=REFEREES,
        default="auto",
        help="who judges each projection; certificate is the quickest (default: %(default)s)",
    )
    parser.add_argument(
        "--accuracy",
        type=float,
        help="the error that the projection claims, as a fraction of its move (default: 1e-8)",
    )
    parser.add_argument(
        "--save",
        type=Path,
        metavar="FILE",
        help="save the first projection that does not pass, for `python -m validation replay`",
    )


def check_paths(args: argparse.Namespace) -> None:
    for path in filter(None, (args.output, args.save)):
        check_writable(path)


class AuditedRun:
    """Solves with `oracles.audit`'s `arguments`, printing a row as each step is checked."""

    def __init__(self, arguments: Mapping[str, Any], args: argparse.Namespace) -> None:
        self._output = args.output
        self._rows: list[Sequence[str]] = []
        self._start = time.perf_counter()
        if args.accuracy is not None:
            arguments = {**arguments, "accuracy": args.accuracy}
        self.report = oracles.audit(
            **arguments, referee=args.referee, save=args.save, progress=self._show_step
        )
        self._result = result = _as_minimized(self.report.result)
        if not self._rows or self._rows[-1][0] != str(result.nit):
            self._show(result.nit, result.fun, result.optimality, [""] * 5)

    def finish(self, title: str, facts: Sequence[str], *figures: tuple[Figure, str]) -> int:
        """Print the checks and the verdict, write the page, and return the exit status."""
        report, result = self.report, self._result
        facts = [
            *facts,
            f"Solver: {result.message}",
            f"f = {result.fun:.10g} after {result.nit} steps, {result.nfev} evaluations and "
            f"{result.nhev} Hessian products{_on_bounds(result.active)}.",
        ]
        outcome = verdict(report)
        if not result.success:
            outcome += f" The run ended without converging ({result.status.name})."
        page = Page(title)
        page.verdict(outcome, ok=report.ok)
        page.items(facts)
        if report.problems:
            page.heading("Checks that did not pass")
            page.items(map(str, report.problems))
        page.heading("The run")
        page.figure(
            _convergence(result.history),
            "Optimality is ‖x − clip(x − g)‖∞, which is zero at a stationary point.",
        )
        for figure, caption in figures:
            page.figure(figure, caption)
        page.table(_HEADER, self._rows, caption="Each row is a point, and the step taken from it.")
        if (trace := report.interior) is not None:
            page.heading("Inside a projection")
            which = "the longest" if trace.ok else "the first that fails"
            page.figure(_inner(trace), f"The inner iterations of {trace.place}, {which}.")
        page.heading("The checks")
        page.figure(
            _margins(report),
            "One mark a check; those left of the line pass. Ratios below 1e-12 are drawn there.",
        )
        page.table(
            ("check", "statement", "passed", "failed", "inconclusive"),
            [(r.check, r.statement, r.passed, r.failed, r.inconclusive) for r in report.rows],
        )
        page.items(
            [
                *(f"Projections judged by {name}: {n}" for name, n in report.referees.items()),
                *report.notes,
            ]
        )
        page.heading("Not checked")
        page.items(f"{what}: {why}" for what, why in report.unchecked.items())
        print(f"\n{report}\n", *facts, sep="\n")
        print(f"Report: {page.write(self._output)}")
        print(outcome)
        return 0 if report.ok else 1

    def _show_step(self, step: pnkhb.Step, findings: Sequence[oracles.Finding]) -> None:
        taken = [f"{trial.step_size:.3g}" for trial in step.trials if trial.accepted]
        moved = step.x - np.clip(step.x - step.gradient, step.lower, step.upper)
        details = [
            taken[0] if taken else "none",
            len(step.trials),
            len(step.scaling) if hasattr(step.metric, "matrix") else len(step.metric.T),
            np.count_nonzero(step.held),
            f"{sum(map(bool, findings))}/{len(findings)}",
        ]
        self._show(step.iteration, step.fun, np.abs(moved).max(), details)

    def _show(self, step: int, fun: float, optimality: float, details: Sequence[object]) -> None:
        seconds = f"{time.perf_counter() - self._start:.1f}"
        row = [str(step), f"{fun:.7e}", f"{optimality:.2e}", *map(str, details), seconds]
        for line in [row] if self._rows else [list(_HEADER), row]:
            print(*map(str.rjust, line, _WIDTHS), sep="  ", flush=True)
        self._rows.append(row)


def verdict(report: oracles.Report) -> str:
    """One line that starts with PASS, FAIL or INCONCLUSIVE."""
    passed, total = sum(map(bool, report.findings)), len(report.findings)
    return f"{report.verdict.upper()}: {passed:,} of {total:,} checks passed."


def _on_bounds(active: Any) -> str:
    if not isinstance(active, np.ndarray):
        return ""  # It has the structure of a PyTorch or JAX start.
    return f"; {np.count_nonzero(active):,} of {active.size:,} variables are on a bound"


def _as_minimized(result: OptimizeResult) -> OptimizeResult:
    """A fit's result has SciPy's names for what is shown here."""
    if "cost" not in result:
        return result
    names = {"fun": "cost", "active": "active_mask", "status": "pnkhb_status"}
    return OptimizeResult(result, nhev=0, **{ours: result[names[ours]] for ours in names})


def _convergence(history: Sequence[Mapping[str, Any]]) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, key in zip(figure.subplots(1, 2), ("fun", "optimality"), strict=True):
        values = np.array([entry[key] for entry in history])
        axes.plot(values, marker=".")
        if values.min() >= 0 and 0 < 30 * values.min(where=values > 0, initial=np.inf) < max(
            values
        ):
            axes.set_yscale("log")
        axes.set(xlabel="step", title="objective" if key == "fun" else key)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    return figure


def _inner(trace: oracles.InteriorTrace) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    curves = {"gap": trace.gap, "dual residual": trace.dual, "primal residual": trace.primal}
    for label, values in curves.items():
        left.plot(np.where(values > 0, values, np.nan), marker=".", label=label)
    left.legend()
    right.plot(np.nan_to_num(trace.step_error, nan=np.inf).clip(_SMALLEST_RATIO, 1e16), marker=".")
    right.axhline(1, color="black", linewidth=1)
    for axes, title in (left, "the iterates"), (right, "each step's KKT residual / tolerance"):
        axes.set(xlabel="inner iteration", title=title, yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    return figure


def _margins(report: oracles.Report) -> Figure:
    names = [row.check for row in report.rows]
    figure = Figure(figsize=(10, 1 + 0.28 * len(names)), layout="constrained")
    axes = figure.subplots()
    for passed, colour, marker in (True, "tab:green", "|"), (False, "tab:red", "x"):
        chosen = [finding for finding in report.findings if bool(finding) == passed]
        values = np.array([finding.value for finding in chosen])
        with np.errstate(all="ignore"):
            ratios = values / [finding.tolerance for finding in chosen]
        ratios = np.nan_to_num(ratios, nan=0 if passed else np.inf)
        places = [names.index(finding.check) for finding in chosen]
        axes.plot(ratios.clip(_SMALLEST_RATIO, 1 / _SMALLEST_RATIO), places, marker, color=colour)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="value / tolerance")
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    return figure
