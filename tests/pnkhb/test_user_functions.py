"""What the user's functions may return, and the order in which they are called."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import pnkhb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VALLEY = {"x0": [-1.2, 1.0, -1.2, 1.0, 0.0, 0.5], "bounds": Bounds(-2, 0.8)}
FORMS = {
    "image": lambda g: g.reshape(2, 3),
    "image in Fortran order": lambda g: np.asfortranarray(g.reshape(2, 3)),
    "column": lambda g: g[:, None],
    "sparse row": lambda g: sparse.csr_matrix(g),
    "sparse vector": lambda g: sparse.coo_array(g),
    "masked": np.ma.array,
    "nearly real": lambda g: g + 1e-15j,
    "read-only": lambda g: np.broadcast_to(g, g.shape),
    "big-endian": lambda g: g.astype(">f8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_gradient_in_any_form_gives_the_same_run(form):
    result = pnkhb.minimize(rosen, jac=lambda x: FORMS[form](rosen_der(x)), **VALLEY)
    assert_array_equal(result.x, pnkhb.minimize(rosen, jac=rosen_der, **VALLEY).x)
    assert result.jac.shape == (6,)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize(
    "form",
    [lambda f: f + 1e-16j, lambda f: sparse.csr_array([[f]]), np.ma.array],
    ids=["nearly real", "sparse", "masked"],
)
def test_a_value_in_any_form_gives_the_same_run(form, jac):
    result = pnkhb.minimize(lambda x: form(rosen(x)), jac=jac, **VALLEY)
    assert_array_equal(result.x, pnkhb.minimize(rosen, jac=jac, **VALLEY).x)


def test_a_complex_gradient_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"jac must hold real numbers.*return the real part"):
        pnkhb.minimize(rosen, jac=lambda x: rosen_der(x) + 1j, **VALLEY)


@pytest.mark.parametrize("masked", ["value", "gradient"])
def test_what_is_masked_has_no_value(masked):
    def fun(x):
        return np.ma.sum(x - np.ma.log(x)) if masked == "value" or x[0] > 0 else -1.0

    result = pnkhb.minimize(fun, [9.0], jac=lambda x: np.ma.masked_where(x <= 0, 1 - 1 / x))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-5)


def test_scipy_lets_a_paired_function_return_more():
    result = optimize.minimize(
        lambda x: (rosen(x), rosen_der(x), "notes"), jac=True, method=pnkhb.minimize, **VALLEY
    )
    assert_array_equal(result.x, pnkhb.minimize(rosen, jac=rosen_der, **VALLEY).x)


@pytest.mark.parametrize(
    "given",
    ["jac", "jac hessp", "jac hess", "jac precond", "jac hessp precond", "hessp", "hess precond"],
)
@pytest.mark.parametrize("options", [{}, {"curvature": "lanczos"}, {"preset": "paper"}], ids=str)
def test_derivatives_are_asked_for_only_where_fun_last_was(given, options):
    seen, calls = [], []
    functions = {
        "jac": rosen_der,
        "hess": rosen_hess,
        "hessp": rosen_hess_prod,
        "precond": lambda x: 1 / (1 + x**2),
    }

    def adjoint(name):
        def call(x, *rest):
            assert_array_equal(x, seen[-1])
            calls.append(name)
            return functions[name](x, *rest)

        return call

    chosen = {name: adjoint(name) for name in given.split()}
    result = pnkhb.minimize(
        lambda x: seen.append(x.copy()) or rosen(x), maxiter=25, **chosen, **options, **VALLEY
    )
    assert result.nfev == len(seen)
    assert calls or given == "hessp"  # Without a gradient, the pairs may do without it.
