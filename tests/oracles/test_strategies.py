"""The strategies reach the hard cases that they promise, and expose a wrong projection."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings

import oracles
from oracles import strategies


def features(case):
    metric, y, lower, upper = case.metric, case.y, case.lower, case.upper
    values = np.linalg.eigvalsh(metric.T) / metric.shift
    varied = values.size > 1 and values.max() > 2 * values.min()
    return {
        "rank 0": not values.size,
        "full rank": values.size == y.size > 1,
        "repeated": varied and (np.diff(values) == 0).any(),
        "at the shift": varied and (values == 1).any(),
        "both sides": (values < 0.5).any() and (values > 2).any(),
        "condition 1e8": values.max(initial=0) > 0.99e8,
        "small metric": metric.shift <= 1e-8,
        "large metric": metric.shift >= 1e8,
        "on a face": ((y == lower) & (lower < upper)).any(),
        "equal bounds": (lower == upper).any(),
        "one-sided": (np.isinf(lower) != np.isinf(upper)).any(),
        "unbounded": (np.isinf(lower) & np.isinf(upper)).any(),
    }


def test_every_promised_case_is_drawn():
    drawn = []

    @settings(max_examples=400, derandomize=True)
    @given(strategies.projections())
    def collect(case):
        drawn.append(features(case))

    collect()
    assert [name for name in drawn[0] if not any(case[name] for case in drawn)] == []


def test_a_users_wrong_projection_is_exposed():
    @settings(max_examples=200, derandomize=True, phases=[Phase.generate])
    @given(strategies.projections())
    def clipping_is_the_projection(case):
        z = np.clip(case.y, case.lower, case.upper)
        assert oracles.check_kkt(case.metric, case.y, case.lower, case.upper, z)

    with pytest.raises(AssertionError):
        clipping_is_the_projection()
