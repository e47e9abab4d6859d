"""Plant each fault, audit the run, and show which checks catch it."""

import argparse
import textwrap
from collections.abc import Iterable

import numpy as np

import oracles
from validation._commands.faults.catalogue import FAULTS, Fault
from validation._commands.faults.textbook import Textbook


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if a fault is missed or a control raises an alarm."
    parser.add_argument(
        "--verbose", action="store_true", help="show the first finding of each check that fails"
    )


def examine(fault: Fault, *, planted: bool, referee: str = "auto") -> list[oracles.Finding]:
    """Every finding on a run with the fault, or on its control."""
    solver = fault.solver(planted=planted)
    options = {"preset": "paper"} if isinstance(solver, Textbook) else fault.setting
    # Several faults divide by zero, which is for the checks to notice and not for NumPy.
    with np.errstate(all="ignore"):
        report = oracles.audit(**fault.problem, solver=solver, referee=referee, **options)
    return list(report.findings)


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
