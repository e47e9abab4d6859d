"""On untidy fits, `compat` is no worse than the L-BFGS-B that it replaces."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning, least_squares, minimize, rosen, rosen_der

import pnkhb
from pnkhb import compat


def both(*args, **call):
    plain = minimize(*args, method="L-BFGS-B", **call)
    with compat.patched():
        return plain, minimize(*args, method="L-BFGS-B", **call)


@pytest.mark.parametrize("bounds", [None, [(-1, 1)] * 2, [(0, None), (None, None)]], ids=str)
def test_the_bias_of_forward_differences_is_no_convergence(bounds):
    times = np.linspace(500, 5000, 25)
    design = np.c_[np.ones(25), times]
    for seed in range(20):
        data = 0.2 + 6e-6 * times + 0.004 * np.random.default_rng(seed).normal(size=25)

        def misfit(b, data=data):
            return np.sum((design @ b - data) ** 2)

        result = minimize(misfit, [0.23, 6e-6], bounds=bounds, method=compat.lbfgsb)
        assert result.success, seed
        assert result.fun <= 1.01 * misfit(np.linalg.lstsq(design, data)[0]), seed


def test_central_differences_stay_within_a_small_rate():
    times, right = np.linspace(0, 3e4, 25), np.array([2, 7e-5, 0.3])
    wrong = {"ours": 0, "theirs": 0}
    for seed in range(20):
        random = np.random.default_rng(seed)
        data = right[0] * np.exp(-right[1] * times) + right[2] + 0.004 * random.normal(size=25)

        @np.errstate(all="ignore")
        def misfit(b, data=data):
            return b[0] * np.exp(-b[1] * times) + b[2] - data

        least = 2 * least_squares(misfit, right, x_scale=right).cost
        start, box = right * random.uniform(0.8, 1.25, 3), [(0, None)] * 3
        results = both(lambda b: misfit(b) @ misfit(b), start, bounds=box)
        for name, result in zip(("theirs", "ours"), results, strict=True):
            wrong[name] += result.fun > 1.01 * least
    assert wrong["ours"] <= wrong["theirs"] / 2


@pytest.mark.parametrize("unit", [1e-12, 1e-10])
def test_a_parameter_far_below_the_difference_step_is_no_convergence_at_the_start(unit):
    times = np.linspace(0, 1, 10)
    data = 5000 + 2400 * np.exp(-2.2 * times)

    def misfit(p):
        return np.sum((p[2] + p[1] * np.exp(-times * p[0] / unit) - data) ** 2)

    start = [2.5 * unit, 2000, 5400]
    result = minimize(misfit, start, bounds=[(0, None)] * 3, method=compat.lbfgsb)
    assert not result.success or result.fun < 1


def test_a_warm_start_takes_a_first_trial_no_longer_than_the_gradient():
    def loss(p):
        return np.sum(p - 2 * np.log(p)), 1 - 2 / p

    plain, ours = both(loss, [2 + 6e-5, 2 - 4e-5], jac=True, bounds=[(1e-9, None)] * 2)
    assert ours.success
    assert ours.nfev <= plain.nfev + 1


def test_a_float32_array_as_the_value_gets_the_steps_of_its_type():
    def bowl(x):
        return np.array(np.sum((x - 0.5) ** 2) + 1, np.float32)

    assert both(bowl, [-1.2, 1, 0.3], jac="2-point", bounds=[(-2, 2)] * 3)[1].fun < 1.001


@pytest.mark.filterwarnings("ignore:Unknown solver options")
def test_workers_is_taken_or_ignored_as_the_installed_scipy_has_it():
    assert both(rosen, [0, 0], bounds=[(-2, 0.5)] * 2, options={"workers": map})[1].success


@pytest.mark.parametrize("method", [compat.lbfgsb, pnkhb.minimize, "L-BFGS-B"])
def test_a_warning_names_the_callers_line(method):
    unused = {} if method is pnkhb.minimize else {"hess": np.diag}
    with compat.patched(), pytest.warns((OptimizeWarning, RuntimeWarning)) as caught:
        minimize(rosen, [0, 0], jac=rosen_der, method=method, options={"gtoll": 1}, **unused)
    assert [warning.filename for warning in caught] == [__file__] * (1 + len(unused))


@dataclasses.dataclass(frozen=True)
class Diverged(Exception):
    code: int


@pytest.mark.parametrize("block", [compat.patched, compat.compared])
@pytest.mark.parametrize("method", ["L-BFGS-B", compat.lbfgsb, pnkhb.minimize])
def test_an_exception_that_takes_no_attribute_arrives_as_it_is(block, method):
    def fun(x):
        if x[0] > 0:
            raise Diverged(3)
        return rosen(x)

    def run():
        with block():
            minimize(fun, [-1, 1], jac=rosen_der, method=method)

    with pytest.raises(Diverged):
        run()


def test_an_exception_keeps_a_result_of_its_own():
    error = RuntimeError()
    error.result = "mine"

    def stop(x):
        raise error

    with pytest.raises(RuntimeError):
        pnkhb.minimize(rosen, [0, 0], callback=stop)
    assert error.result == "mine"


def test_a_block_also_serves_as_a_decorator():
    @compat.patched()
    def solve(depth):
        result = minimize(rosen, [0, 0], method="L-BFGS-B")
        return "pnkhb_status" in result and (not depth or solve(depth - 1))

    assert solve(1)
    assert "pnkhb_status" not in minimize(rosen, [0, 0], method="L-BFGS-B")
