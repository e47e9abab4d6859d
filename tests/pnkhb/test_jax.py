"""`pnkhb.jax.minimize` against the real library."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der, rosen_hess_prod

import pnkhb
from pnkhb import Status

jax = pytest.importorskip("jax")

import jax.numpy as jnp  # noqa: E402

from pnkhb.jax import minimize  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def reference(**options):
    given = {"jac": rosen_der, "hessp": rosen_hess_prod, "bounds": Bounds(-2, 0.8)}
    return pnkhb.minimize(rosen, np.zeros(6), **given, **options)


@pytest.fixture
def double():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.usefixtures("double")
@pytest.mark.parametrize("options", [{}, {"preset": "paper"}])
def test_autodiff_takes_the_steps_of_written_derivatives(options):
    result = minimize(valley, jnp.zeros(6), bounds=(-2, 0.8), **options)
    expected = reference(**options)
    assert result.success
    assert result.x.dtype == jnp.float64
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_allclose(*([row["fun"] for row in r.history[:8]] for r in (result, expected)), rtol=1e-6)


def test_a_jitted_loss_is_compiled_once_for_many_runs_and_any_other_afresh(caplog):
    jitted, target = jax.jit(lambda x, c, k: ((x - k * c) ** 2).sum()), [1.0]
    minimize(jitted, jnp.zeros(3), args=(np.ones(3), 2))
    with jax.log_compiles():
        assert_allclose(minimize(jitted, jnp.zeros(3), args=(np.full(3, 2.0), 2)).x, 4, rtol=1e-5)
    assert not [r for r in caplog.records if r.getMessage().startswith("Compiling")]
    assert_allclose(minimize(jitted, jnp.zeros(3), args=(np.ones(3), 3)).x, 3, rtol=1e-5)

    def plain(x):
        return ((x - target[0]) ** 2).sum()

    for target[0] in 1.0, 2.0:
        assert_allclose(minimize(plain, jnp.zeros(3)).x, target[0], rtol=1e-5)


def test_nothing_is_compiled_again_and_each_point_is_linearised_once(caplog):
    runs = []

    def loss(x):
        jax.debug.callback(lambda: runs.append(1))
        return valley(x)

    x0 = jnp.zeros(6)
    with jax.log_compiles():
        result = minimize(loss, x0, bounds=(-2, 0.8), preset="paper", maxiter=6)
    jax.effects_barrier()
    assert sum(record.getMessage().startswith("Compiling") for record in caplog.records) == 3
    assert len(runs) == result.nfev + result.nit
    assert result.nhev > 2 * result.nit


@jax.tree_util.register_dataclass
@dataclass
class Layer:
    weight: object
    bias: object


@pytest.mark.usefixtures("double")
def test_any_pytree_comes_back_and_bounds_may_be_a_prefix():
    Pair = namedtuple("Pair", "left right")
    x0 = {
        "layer": Layer(np.zeros((3, 2)), jnp.zeros((), jnp.float32)),
        "pair": Pair(0.0, [jnp.zeros(2), None]),
        "free": jnp.zeros(1),
        "unused": jnp.ones(1),
    }

    def loss(x, data, power, name):
        used = jax.tree.leaves(x | {"unused": None})
        return sum(jnp.sum((part - data[name]) ** power) for part in used)

    upper = {"layer": Layer([1, 9], None), "pair": 2}
    args = ({"target": np.array(4.0)}, 2, "target")
    result = minimize(loss, x0, args, bounds=(0, upper), gtol=1e-5)
    assert result.success
    for name in ("x", "jac", "active", "lower_multipliers", "upper_multipliers"):
        assert jax.tree.structure(result[name]) == jax.tree.structure(x0)
    x = result.x
    assert_allclose(x["layer"].weight, [[1, 4]] * 3, atol=1e-5)
    assert_allclose([x["layer"].bias, x["free"][0], x["unused"][0]], [4, 4, 1], atol=1e-5)
    assert (x["layer"].bias.dtype, x["layer"].weight.dtype) == (jnp.float32, jnp.float64)
    assert (x["pair"].left, x["pair"].right[0].tolist()) == (2, [2, 2])
    assert result.active["pair"].left == 1


def test_a_start_committed_to_a_device_stays_there_and_a_linear_loss_reaches_a_corner():
    x0 = jax.device_put(jnp.zeros(2), jax.devices()[-1])
    result = minimize(lambda x: x[:1] - x[1:], x0, bounds=(-1, 2), preset="paper")
    assert result.success
    assert result.x.tolist() == [-1, 2]
    assert result.x.committed
    assert result.x.sharding == x0.sharding


@pytest.mark.parametrize("gtol", [1e-3, 1e-9])
def test_float32_is_solved_as_far_as_it_allows_with_an_honest_status(gtol):
    result = minimize(valley, np.zeros(6), bounds=(-2, 0.8), gtol=gtol)
    assert result.status is (Status.CONVERGED if gtol == 1e-3 else Status.STALLED)
    assert result.x.dtype == jnp.float32
    assert max(result.x.tolist()) <= 0.8
    assert_allclose(result.x, reference().x, atol=1e-4)


def test_a_custom_gradient_has_hessian_products():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (square(x), x), lambda x, weight: (2 * x * weight,))
    result = minimize(lambda x: square(square(x) - 1), 0.0, bounds=(0, None), gtol=1e-4)
    assert result.nhev > 0
    assert result.x == pytest.approx(1, abs=1e-4)


def test_without_jit_the_loss_may_branch_and_callbacks_get_pytrees():
    def loss(x):
        return (x["a"] - 1) ** 2 if x["a"] > -1 else -4 * x["a"]

    seen = []
    result = minimize(loss, {"a": -3.0}, jit=False, callback=seen.append)
    assert result.x["a"] == pytest.approx(1)
    assert seen[-1] == result.x


def test_ctrl_c_gives_a_pytree_from_which_the_run_resumes():
    def interrupt(intermediate_result):
        raise KeyboardInterrupt

    def loss(x):
        return valley(x["a"])

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(loss, {"a": jnp.zeros(3)}, callback=interrupt)
    partial = caught.value.result
    assert minimize(loss, partial.x, resume=partial, tol=1e-3).success


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": {"a": 1}}, r"x0\['a'\] must be float32 or float64, not int32"),
        ({"x0": {"a": "one"}}, r"x0\['a'\] must be an array"),
        ({"x0": {}}, "nothing to optimise"),
        ({"x0": {"a": 1.0}, "bounds": ({"b": 0}, None)}, "key 'b'"),
        ({"x0": [1.0], "bounds": ([0, 0], None)}, "where x0 has"),
        ({"bounds": ({"a": 0}, None)}, "where x0 has"),
        ({"bounds": (np.zeros(2), None)}, "does not broadcast"),
        ({"fun": lambda x: x}, r"one number, not shape \(3,\)"),
        ({"fun": lambda x: (valley(x), x)}, "one number, not tuple"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        minimize(**({"fun": valley, "x0": np.zeros(3)} | change))


def test_a_call_under_jit_is_refused():
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda x: minimize(valley, x).x)(np.zeros(3))


@pytest.mark.parametrize("transform", [jax.vmap, jax.jit])
@pytest.mark.parametrize(
    "call",
    [
        lambda a: minimize(lambda x, a: jnp.sum((x - a) ** 2), 0.0, (a,)),
        lambda a: minimize(lambda x: jnp.sum((x - a) ** 2), 0.0),
        lambda a: minimize(lambda x: x["a"] ** 2, {"a": 1.0}, bounds=({"a": a}, None)),
    ],
)
def test_a_traced_value_is_refused_wherever_it_enters(transform, call):
    with pytest.raises(ValueError, match="cannot run under jit, grad, vmap"):
        transform(lambda a: call(a).fun)(jnp.ones(2))


def test_without_x64_data_that_narrowing_changes_is_named():
    def loss(x, data):
        return jnp.sum((x - data["t"]) ** 2)

    with pytest.warns(OptimizeWarning, match=r"args\[0\]\['t'\] to float32.*jax_enable_x64"):
        minimize(loss, 0.0, ({"t": np.array([0.1])},))
    assert minimize(loss, 0.0, ({"t": np.array([0.5])},)).x == 0.5
    for huge in (np.array([2**40]), np.array([1e60])):
        with pytest.raises(ValueError, match=r"overflows.*jax_enable_x64"):
            minimize(loss, 0.0, ({"t": huge},))


def test_a_column_of_bounds_stays_a_column():
    result = minimize(lambda x: -x.sum(), jnp.zeros((2, 2)), bounds=Bounds(0, [[1], [2]]))
    assert result.x.tolist() == [[1, 1], [2, 2]]


def test_a_sparse_hessian_is_found_through_products_or_given():
    data = jnp.sin(jnp.linspace(0, 9, 600))

    def loss(x):
        return ((x - data) ** 2).sum() + 1e4 * (jnp.diff(x, 2) ** 2).sum()

    found = minimize(loss, 0 * data, bounds=(0, 1), maxiter=150)
    assert found.hess_sparsity.nnz == 5 * 600 - 6
    given = minimize(loss, 0 * data, bounds=(0, 1), maxiter=50, hess_sparsity=found.hess_sparsity)
    assert given.fun == pytest.approx(found.fun, rel=1e-4)
