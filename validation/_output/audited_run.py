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
from validation._output.console import without_resume
from validation._output.html import Page
from validation._output.store import OUTPUT, check_writable

REFEREES = ("auto", "osqp", "highs", "exact", "certificate")
_HEADER = ("step", "f", "optimality", "step size", "trials", "rank", "held", "checks", "seconds")
_WIDTHS = (4, 14, 10, 9, 6, 4, 8, 8, 7)
_COLUMNS = (
    "step size: the μ that the search accepted, where 1 is the model's full step.",
    "trials: the points at which the search evaluated f, the accepted one included.",
    "rank: the directions in which the step's metric models the curvature; for a Hessian matrix, "
    "its size.",
    "held: the variables at or near a bound that the step kept out of that metric.",
    "checks: those that passed, out of those made on the step.",
)
_MOST_OPEN = 25
"""A longer list is folded, so that it does not bury what follows."""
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

    def finish(
        self, title: str, facts: Sequence[str], *figures: tuple[Figure, str], ending: str = ""
    ) -> int:
        """Print the checks and the verdict, write the page, and return the exit status.

        `ending` tells of a run that stopped as planned, in place of the solver's own message.
        """
        report, result = self.report, self._result
        facts = [
            *facts,
            *([] if ending else [f"Solver: {without_resume(result.message)}"]),
            f"f = {result.fun:.10g} after {result.nit} steps, {result.nfev} evaluations and "
            f"{result.nhev} Hessian products{_on_bounds(result.active)}.",
        ]
        if not (ending or result.success):
            ending = f"The run ended without converging ({result.status.name})."
        outcome = f"{verdict(report)} {ending}".strip()
        page = Page(title)
        page.verdict(outcome, ok=report.ok)
        page.items(facts)
        if problems := report.problems:
            page.heading("Checks that did not pass")
            with page.folded(f"{len(problems):,} in all", shut=len(problems) > _MOST_OPEN):
                page.items(map(str, problems))
        page.heading("The run")
        page.figure(
            _convergence(result.history),
            "Optimality is ‖x − clip(x − g)‖∞, which is zero at a stationary point.",
        )
        for figure, caption in figures:
            page.figure(figure, caption)
        _write_checks(page, report)
        if (trace := report.interior) is not None:
            page.heading("Inside a projection")
            which = "the longest" if trace.ok else "the first that fails"
            page.figure(_inner(trace), f"The inner iterations of {trace.place}, {which}.")
        with page.folded("The table of steps"):
            page.text("Each row is a point, and the step taken from it.")
            page.items(_COLUMNS)
            page.table(_HEADER, self._rows)
        print("", *_COLUMNS, f"\n{report}\n", *facts, sep="\n")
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


def _write_checks(page: Page, report: oracles.Report) -> None:
    page.heading("The checks")
    page.table(
        ("check", "verdict", "passed", "worst", "tolerance", "statement"),
        [
            (
                row.check,
                row.verdict if row.worst else row.verdict.upper(),
                f"{row.passed}/{row.passed + row.failed + row.inconclusive}",
                f"{row.worst.value:.2g}",
                f"{row.worst.tolerance:.2g}",
                row.statement,
            )
            for row in report.rows
        ],
        caption="A check passes if its value is at most its tolerance. The worst value is the one "
        "that came nearest to that, or went furthest past it. It is 0 where a statement holds "
        "exactly, and negative where an inequality has room to spare.",
    )
    if figure := _margins(report.findings):
        page.figure(
            figure,
            "How much of its tolerance each error used, with the closest check first. A pass "
            "whose value is 0 or less has no error to draw."
            + " A triangle marks a check that did not pass, and has no such ratio."
            * (not report.ok),
        )
    judges = (f"Projections judged by {name}: {n}" for name, n in report.referees.items())
    page.items([*judges, *report.notes])
    page.heading("Not checked")
    page.items(f"{what}: {why}" for what, why in report.unchecked.items())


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


def _margins(findings: Sequence[oracles.Finding]) -> Figure | None:
    """The findings that measured an error or did not pass, or None if there are none."""
    drawn = [each for each in findings if not each or each.value > 0]
    if not drawn:
        return None
    with np.errstate(all="ignore"):
        ratios = np.divide([each.value for each in drawn], [each.tolerance for each in drawn])
    known = (ratios > 0) & (ratios < np.inf)
    ratios = np.where(known, ratios, 30 * ratios.max(where=known, initial=1)).clip(1e-30, 1e30)
    names = list(dict.fromkeys(drawn[i].check for i in np.argsort(-ratios)))
    places = np.array([names.index(each.check) for each in drawn])
    verdicts = np.array([each.verdict.value for each in drawn])

    figure = Figure(figsize=(8, 1.2 + 0.26 * len(names)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="value / tolerance")
    looks = {"pass": "|C2", "inconclusive": "+C1", "fail": "xC3"}
    for name, look in looks.items():
        for kind, style in (known, look), (~known, f">{look[1:]}"):
            if (chosen := kind & (verdicts == name)).any():
                axes.plot(ratios[chosen], places[chosen], style, label=name)
    axes.axvline(1, color="black", linewidth=1, label="the tolerance")
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    return figure
