"""The audit passes a run down each way through the solver."""

import numpy as np
import pytest

import oracles
from validation._commands.mutate import RUNS

NOT_PASSED = {
    "ends at a kink": {
        (check, "inconclusive") for check in ("newton_equation", "descent", "projection")
    },
    "ends at a wrong gradient": {("gradient", "fail")},
    "ends outside the domain": {("gradient", "inconclusive")},
}


@pytest.mark.parametrize("name", RUNS)
def test_each_way_through_the_solver_passes_its_audit(name):
    with np.errstate(all="ignore"):
        report = oracles.audit(**RUNS[name].arguments(), referee="certificate")
    problems = [f for f in report.problems if (f.check, f.verdict) not in NOT_PASSED.get(name, ())]
    assert [str(finding) for finding in problems] == []
