"""Plant each fault, and show what catches it: the audit's checks, or the textbook's iterates."""

import argparse
import math
import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

import oracles
import pnkhb
from validation._commands.faults.catalogue import FAULTS, Fault

_SAME = 1e-7
"""The relative distance within which two runs of the published method have tried the same point."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if a fault is missed or a control raises an alarm."
    parser.add_argument(
        "--verbose", action="store_true", help="show the first finding of each check that fails"
    )


def examine(fault: Fault, *, planted: bool, referee: str = "auto") -> list[oracles.Finding]:
    """Every finding on a run with the fault, or on its control."""
    solver, steps = fault.solver(planted=planted), list[pnkhb.Step]()
    call = fault.problem | fault.options
    # Several faults divide by zero, which is for the checks to notice and not for NumPy.
    with np.errstate(all="ignore"):
        report = oracles.audit(**call, solver=solver, referee=referee, observer=steps.append)
    if not fault.is_published_method:
        return list(report.findings)
    call.pop("preset", None)
    wanted: list[pnkhb.Step] = []
    oracles.textbook.minimize(**call, observer=wanted.append)
    return [*report.findings, _compare(steps, wanted)]


def _compare(steps: Sequence[pnkhb.Step], wanted: Sequence[pnkhb.Step]) -> oracles.Finding:
    """Whether a run tried the points that the textbook tried, in order. It may go on further."""
    found, right = (np.array([t.x for step in run for t in step.trials]) for run in (steps, wanted))
    distance = math.inf
    if len(found) >= len(right):
        distance = np.abs(found[: len(right)] - right).max() / max(np.abs(right).max(), 1)
    return oracles.Finding(
        check="textbook",
        value=float(distance),
        tolerance=_SAME,
        verdict=oracles.Verdict.PASS if distance <= _SAME else oracles.Verdict.FAIL,
        detail=f"{len(found)} trials, against the textbook's {len(right)}",
    )


def first_failures(findings: Iterable[oracles.Finding]) -> dict[str, oracles.Finding]:
    """The first failure of each check. An inconclusive finding catches nothing."""
    failures: dict[str, oracles.Finding] = {}
    for finding in findings:
        if finding.verdict is oracles.Verdict.FAIL:
            failures.setdefault(finding.check, finding)
    return failures


def run(args: argparse.Namespace) -> int:
    width = max(len(fault.name) for fault in FAULTS)
    heading = f"{'fault':{width}}  {'planted in':10}  {'control':7}  "
    print(f"{heading}caught by")
    caught = clean = 0
    for fault in FAULTS:
        alarms = [finding for finding in examine(fault, planted=False) if not finding]
        failures = first_failures(examine(fault, planted=True))
        caught, clean = caught + bool(failures), clean + (not alarms)
        start = f"{fault.name:{width}}  {fault.host:10}  {'ALARM' if alarms else 'clean':7}  "
        names = ", ".join(failures) or "MISSED"
        print(textwrap.fill(names, 120, initial_indent=start, subsequent_indent=" " * len(start)))
        for finding in alarms[:3]:
            print(f"    control: {finding}")
        for finding in failures.values() if args.verbose else ():
            print(f"    {finding}")
    total = len(FAULTS)
    print(f"\n{caught} of {total} faults caught; {total - clean} false alarms in {total} controls.")
    return int(caught < total or clean < total)
