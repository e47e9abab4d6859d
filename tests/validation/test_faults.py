"""Every planted fault is caught by the check that is meant for it, and no control is."""

import argparse
from dataclasses import replace

import pytest

from validation._commands import faults
from validation._commands.faults.catalogue import FAULTS

CAUGHT_BY = {
    "Algorithm 1 stops without the gap test": "projection",
    "Woodbury counts the shift twice": "woodbury",
    "Woodbury inverts T − cI, with c a Ritz value": "woodbury",
    "μ is reset to 1 at each step": "textbook",
    "the step test divides by ‖x‖ = 0": "stationarity",
    "an indefinite T is kept": "spectrum",
    "Lanczos runs on after breakdown": "orthogonality",
    "ν divides by zero when all are held": "spectrum",
    "equal bounds enter Algorithm 1": "projection",
    "an infinite bound becomes 1e10": "stationarity",
    "the preconditioned metric loses Hs = −g": "newton_equation",
    "the projection is Euclidean": "variational_inequality",
    "the projection is off by 1e-6 of the step": "projection",
    "the Hessian is never refreshed": "lanczos",
    "differences step outside the box": "feasible",
    "the gradient passes through float32": "records",
    "a stall is reported as success": "stationarity",
    "the secant pairs outlive their run": "metric",
    "the result holds a stale f": "result",
}


@pytest.mark.parametrize("fault", FAULTS, ids=range(len(FAULTS)))
def test_the_fault_is_caught_and_its_control_is_clean(fault):
    control = faults.examine(fault, planted=False, referee="certificate")
    assert [str(finding) for finding in control if not finding] == []
    planted = faults.examine(fault, planted=True, referee="certificate")
    assert CAUGHT_BY[fault.name] in faults.first_failures(planted)


def test_the_command_fails_when_a_fault_is_missed(monkeypatch, capsys):
    stale = FAULTS[-1]
    monkeypatch.setattr(faults, "FAULTS", (stale,))
    assert faults.run(argparse.Namespace(verbose=True)) == 0
    assert "result: fail" in capsys.readouterr().out
    monkeypatch.setattr(faults, "FAULTS", (stale, replace(FAULTS[0], plant={})))
    assert faults.run(argparse.Namespace(verbose=False)) == 1
    output = capsys.readouterr().out
    assert "MISSED" in output
    assert "1 of 2 faults caught" in output
