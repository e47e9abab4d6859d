"""The paper's statements on drawn cases. `--hypothesis-profile=deep` runs 100,000 of them."""

import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st

import oracles
import pnkhb
from oracles import strategies

EPS = np.finfo(float).eps
SEEDS = st.integers(0, 2**32 - 1)


def share(percent):
    """This property's part of the profile's cases. The parts add up to 100."""
    return settings(max_examples=round(settings().max_examples * percent / 100))


def unpack(case):
    """The arguments of `project`, shown in full if the test fails."""
    if isinstance(case.metric, pnkhb.LowRankMetric):
        note(f"V={case.metric.V.tolist()}\nT={case.metric.T.tolist()}\nshift={case.metric.shift}")
    else:
        note(f"matrix={(case.metric @ np.eye(case.y.size)).tolist()}")
    note(f"y={case.y.tolist()}\nlower={case.lower.tolist()}\nupper={case.upper.tolist()}")
    return case.metric, case.y, case.lower, case.upper


def is_right(x, exact, y):
    return np.linalg.norm(x - exact) <= 1e-8 * np.linalg.norm(exact - y) + 4 * EPS * np.linalg.norm(
        x
    )


def agrees_with_exact_arithmetic(case, method):
    problem = unpack(case)
    found = pnkhb.project(*problem, method=method)
    exact = oracles.project(*problem, referee="exact")
    assert exact.conclusive
    assert is_right(found.x, exact.x, case.y)
    assert found.converged
    multipliers = found.lower_multipliers, found.upper_multipliers
    assert oracles.check_kkt(*problem, found.x, multipliers=multipliers)


@share(15)
@given(strategies.projections())
def test_the_tuned_projection_is_right_up_to_condition_1e8(case):
    agrees_with_exact_arithmetic(case, "auto")


@share(10)
@given(strategies.projections())
def test_dual_newton_is_right_up_to_condition_1e8(case):
    agrees_with_exact_arithmetic(case, "dual")


@share(15)
@given(strategies.projections())
def test_algorithm_1_is_right_up_to_condition_1e8(case):
    agrees_with_exact_arithmetic(case, "ipm")


@share(20)
@given(strategies.projections(max_condition=1e16), st.sampled_from(["auto", "dual", "ipm"]))
def test_no_projection_is_wrong_and_converged_up_to_condition_1e16(case, method):
    problem = unpack(case)
    found = pnkhb.project(*problem, method=method)
    assert oracles.check_feasible(found.x, case.lower, case.upper)
    exact = oracles.project(*problem, referee="exact")
    if found.converged and exact.conclusive:
        assert is_right(found.x, exact.x, case.y)


@share(15)
@given(
    strategies.projections(max_condition=1e16) | strategies.matrix_projections(max_condition=1e15),
    st.integers(-10, 0),
    SEEDS,
)
def test_the_certificate_never_contradicts_exact_arithmetic(case, exponent, seed):
    problem = unpack(case)
    exact = oracles.project(*problem, referee="exact")
    step = np.linalg.norm(exact.x - case.y)
    noise = np.random.default_rng(seed).normal(size=case.y.size)
    z = np.clip(exact.x + 10.0**exponent * step * noise, case.lower, case.upper)
    finding = oracles.check_projection(*problem, z, referee="certificate")
    unit = max(np.linalg.norm(z - case.y), 1e-7 * np.linalg.norm(z)) or 1
    error = np.linalg.norm(z - exact.x) / unit
    rounding = 4 * EPS * (np.linalg.norm(z) / unit + 2 * error)
    if exact.conclusive and finding.verdict == "pass":
        assert error <= finding.value + rounding
    if exact.conclusive and finding.verdict == "fail":
        assert error >= finding.value - rounding


@share(8)
@given(strategies.projections(), SEEDS)
def test_exact_projections_pass_every_characterisation(case, seed):
    metric, y, lower, upper = unpack(case)
    other = y * np.random.default_rng(seed).normal(1, 0.3, y.size)
    z, z_other = (oracles.project(metric, v, lower, upper, referee="exact").x for v in (y, other))
    assert oracles.check_projection(metric, y, lower, upper, z, referee="certificate")
    assert oracles.check_kkt(metric, y, lower, upper, z)
    assert oracles.check_variational_inequality(metric, y, lower, upper, z)
    assert oracles.check_nonexpansive(metric, y, z, other, z_other)


@share(6)
@given(st.integers(1, 8).flatmap(strategies.metrics), st.integers(0, 12), SEEDS)
def test_the_metric_has_its_spectrum_and_woodbury_inverts_it(metric, spread, seed):
    rng, size = np.random.default_rng(seed), len(metric.V)
    diagonal = metric.shift * 10.0 ** rng.uniform(-spread, spread, size) * (rng.random(size) < 0.7)
    assert oracles.check_spectrum(metric)
    assert oracles.check_woodbury(metric, rng.normal(size=size), diagonal)


@share(3)
@given(strategies.projections())
def test_each_interior_step_solves_the_full_kkt_system(case):
    problem, steps = unpack(case), []
    pnkhb.project(*problem, method="ipm", observer=steps.append)
    for step in steps:
        assert oracles.check_interior_step(*problem, step)


@share(6)
@given(strategies.objectives(), st.floats(0.01, 1), st.data())
def test_the_lemmas_hold_in_any_metric(objective, share_of_safe, data):
    x, box = objective.x0, (objective.bounds.lb, objective.bounds.ub)
    metric, g = data.draw(strategies.metrics(x.size, max_condition=1e4)), objective.jac(x)
    least = min([metric.shift, *np.linalg.eigvalsh(metric.T)])
    size = share_of_safe * least / objective.lipschitz
    y = x - size * metric.solve(g)
    z = pnkhb.project(metric, y, *box).x
    values = {"before": objective.fun(x), "after": objective.fun(z)}
    noise = 100 * EPS * objective.scale * x.size
    assert oracles.check_newton_equation(metric, x, g, y, size)
    assert oracles.check_descent(metric, x, g, z, size)
    assert oracles.check_step_size(
        metric, x, g, z, size, **values, lipschitz=objective.lipschitz, noise=noise
    )
    assert oracles.check_stationary_if_fixed(metric, x, g, *box, z, size)
    assert oracles.check_fixed_if_stationary(metric, x, g, *box, z, size)


@pytest.mark.parametrize("preset", ["auto", "paper"])
@share(1)
@given(
    objective=strategies.objectives(),
    active_set=st.sampled_from(["augmented", "boundary", "none"]),
    rank=st.sampled_from([20, 1, 3]),
    second_order=st.booleans(),
)
def test_whole_runs_raise_no_alarm(preset, objective, active_set, rank, second_order):
    report = oracles.audit(
        objective.fun,
        objective.x0,
        jac=objective.jac,
        hessp=objective.hessp if second_order else None,
        bounds=objective.bounds,
        preset=preset,
        active_set=active_set,
        rank=rank,
        shift=objective.scale * 1e-3 if preset == "paper" else None,
        gtol=0,
        maxiter=15,
        referee="certificate",
    )
    assert report.ok, str(report)
