"""`pnkhb.torch.minimize` against the real library."""

import subprocess
import sys
from collections import namedtuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, lsq_linear, rosen, rosen_der, rosen_hess_prod

import pnkhb
from pnkhb import Status

torch = pytest.importorskip("torch")

from pnkhb.torch import minimize  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error")


def valley(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def reference(**options):
    given = {"jac": rosen_der, "hessp": rosen_hess_prod, "bounds": Bounds(-2, 0.8)}
    return pnkhb.minimize(rosen, np.zeros(6), **given, **options)


@pytest.fixture
def network():
    layers = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.Linear(2, 1)).double()
    for parameter in layers.parameters():
        torch.nn.init.constant_(parameter, 0.25)
    return layers


def pull_to_five(module):
    return sum(((parameter - 5) ** 2).sum() for parameter in module.parameters())


def test_only_the_front_end_imports_its_library_and_a_missing_one_names_the_extra():
    script = """
import sys, pnkhb
assert not {"torch", "jax"} & sys.modules.keys()
for name in ("torch", "jax"):
    sys.modules[name] = None
    try:
        getattr(pnkhb, name)
    except ImportError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert '".[torch]"' in done.stdout, done.stderr
    assert '".[jax]"' in done.stdout


@pytest.mark.parametrize("options", [{}, {"curvature": "lanczos"}, {"preset": "paper"}])
def test_autograd_takes_the_steps_of_written_derivatives(options):
    x0 = zeros(6)
    with torch.no_grad():
        result = minimize(valley, x0, bounds=(-2, 0.8), **options)
    expected = reference(**options)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert_allclose(*([row["fun"] for row in r.history[:8]] for r in (result, expected)), rtol=1e-6)
    assert not x0.any()
    assert not x0.requires_grad
    assert not result.x.requires_grad


def test_a_second_order_graph_is_built_once_where_products_are_asked_and_nowhere_else():
    def run(**options):
        graphs = []

        def loss(x):
            # Autograd records its own backward pass only when asked for a second-order graph.
            x.register_hook(lambda gradient: graphs.append(torch.is_grad_enabled()))
            calls.append(1)
            return valley(x)

        calls = []
        result = minimize(loss, zeros(6), bounds=(-2, 0.8), **options)
        assert len(calls) == result.nfev + sum(graphs)
        return result, sum(graphs)

    result, graphs = run(curvature="lbfgs", maxiter=5)
    assert (result.nhev, graphs) == (0, 0)
    result, graphs = run(preset="paper")
    assert graphs == result.nit < result.nhev / 2


def test_structure_shapes_and_types_come_back():
    Pair = namedtuple("Pair", "left right")
    x0 = {"w": zeros(2, 3).T, "rest": [Pair(torch.zeros(()), zeros(0)), (zeros(2),)]}

    def loss(x, target):
        pair, (last,) = x["rest"]
        return sum(((part - target) ** 2).sum() for part in (x["w"], pair.left, last))

    upper = {"w": torch.tensor([1.0, 9.0]), "rest": [2, ([3, None],)]}
    result = minimize(loss, x0, args=(4.0,), bounds=(None, upper))
    assert_allclose(result.x["w"], [[1, 4]] * 3, atol=1e-6)
    assert_allclose(result.x["rest"][1][0], [3, 4], atol=1e-6)
    pair = result.x["rest"][0]
    assert (pair.left.shape, pair.left.dtype, pair.left.item()) == ((), torch.float32, 2)
    assert (pair.right.shape, pair.right.dtype) == ((0,), torch.float64)
    assert result.active["w"].tolist() == [[1, 0]] * 3
    assert result.upper_multipliers["rest"][0].left == -result.jac["rest"][0].left == 4


@pytest.mark.parametrize("given", ["module", "parameters"])
def test_a_module_is_fitted_in_place(given):
    random = np.random.default_rng(0)
    inputs, targets = random.normal(size=(30, 4)), random.normal(size=30)
    model = torch.nn.Linear(4, 1, bias=False).double()
    weight = model.weight

    def loss(_):
        return ((model(torch.tensor(inputs))[:, 0] - torch.tensor(targets)) ** 2).sum()

    result = minimize(loss, model if given == "module" else model.parameters(), bounds=(0, None))
    assert result.success
    expected = lsq_linear(inputs, targets, bounds=(0, np.inf), method="bvls").x
    assert_allclose(weight.detach()[0], expected, atol=1e-6)
    found = result.x["weight" if given == "module" else 0]
    assert torch.equal(found, weight)
    assert found.data_ptr() != weight.data_ptr()
    assert model.weight is weight
    assert weight.grad is None


def test_the_longest_name_gives_a_parameter_its_bound(network):
    result = minimize(pull_to_five, network, bounds=(None, {"0.bias": 2, "0": 1, "1.weight": 3}))
    found = {name: value.max().item() for name, value in result.x.items()}
    assert found == pytest.approx({"0.weight": 1, "0.bias": 2, "1.weight": 3, "1.bias": 5})


def test_a_tied_parameter_is_one_variable_under_either_name():
    tied = torch.nn.Sequential(*(torch.nn.Linear(1, 1, bias=False) for _ in range(2)))
    tied[1].weight = tied[0].weight
    result = minimize(pull_to_five, tied, bounds=(None, {"1.weight": 2}))
    assert {name: value.item() for name, value in result.x.items()} == {"0.weight": 2}


@pytest.mark.parametrize("given", [lambda module: module, lambda module: module.parameters()])
def test_frozen_and_unused_parameters_stay(network, given):
    network[0].bias.requires_grad_(False)
    result = minimize(lambda _: pull_to_five(network[0]), given(network), preset="paper")
    assert result.success
    assert [p.mean().item() for p in network.parameters()] == pytest.approx([5, 0.25, 0.25, 0.25])


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_linear_loss_goes_to_a_corner(preset):
    result = minimize(lambda x: x[0] - x[1], zeros(2), bounds=Bounds(-1, 2), preset=preset)
    assert result.success
    assert result.x.tolist() == [-1, 2]


def test_a_saddle_at_the_start_is_left():
    result = minimize(lambda x: (x[0] * x[1] - 1) ** 2, zeros(2), bounds=(0, None))
    assert result.fun < 1e-10


@pytest.mark.parametrize("summed_in", [torch.float32, torch.float64])
@pytest.mark.parametrize("gtol", [1e-3, 1e-9])
def test_float32_is_solved_as_far_as_it_allows_with_an_honest_status(gtol, summed_in):
    def loss(x):
        assert x.dtype == torch.float32
        assert x.double().max() <= 0.8
        return valley(x.to(summed_in))

    result = minimize(loss, torch.zeros(6), bounds=(-2, 0.8), gtol=gtol)
    assert result.status is (Status.CONVERGED if gtol == 1e-3 else Status.STALLED)
    assert result.fun == loss(result.x).item()
    assert_allclose(result.x, reference().x, atol=1e-4)
    assert result.nfev < 400


def test_bounds_that_float32_cannot_hold_are_rounded_inwards():
    bounds = ([0.7, -1, 0.1], [1, 0.1, 0.1])
    x = minimize(lambda x: x[0] - x[1], torch.zeros(3), bounds=bounds).x.tolist()
    assert 0.7 <= x[0] < 0.7 + 1e-7
    assert 0.1 - 1e-8 < x[1] <= 0.1
    assert x[2] == np.float32(0.1)


def test_a_loss_without_second_derivatives_is_solved_with_a_warning():
    class Opaque(torch.autograd.Function):
        forward = staticmethod(lambda context, x: x.clone())

        @staticmethod
        def backward(context, gradient):
            return torch.from_numpy(gradient.numpy())

    with pytest.warns(OptimizeWarning, match="differencing gradients"):
        result = minimize(
            lambda x: valley(Opaque.apply(x)), zeros(6), bounds=(-2, 0.8), preset="paper"
        )
    assert result.success
    assert_allclose(result.x, reference().x, atol=1e-6)


def test_callbacks_get_structures_while_the_module_holds_them(network):
    def plain(x):
        seen.append(torch.equal(x["1.bias"], network[1].bias))

    def stopping(intermediate_result):
        plain(intermediate_result.x)
        raise StopIteration

    seen = []
    assert minimize(pull_to_five, network, callback=stopping).status is Status.CALLBACK
    result = minimize(lambda module: -pull_to_five(module), network, bounds=(-9, 9), callback=plain)
    assert seen == [True] * (1 + result.nit)


def test_ctrl_c_leaves_the_best_point_in_the_module_and_the_run_resumes():
    module, calls = torch.nn.ParameterDict({"x": torch.nn.Parameter(zeros(6))}), iter(range(999))

    def loss(module):
        if next(calls) == 9:
            raise KeyboardInterrupt
        return valley(module["x"])

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(loss, module, bounds=(-2, 0.8))
    partial = caught.value.result
    assert torch.equal(partial.x["x"], module["x"])
    assert partial.fun == valley(module["x"]).item() < 5
    assert minimize(loss, module, bounds=(-2, 0.8), resume=partial).success


def test_a_failure_at_the_start_leaves_the_module_as_it_was(network):
    with pytest.raises(ValueError, match="NaN"):
        minimize(lambda module: pull_to_five(module) * np.nan, network, bounds=(1, 2))
    assert all((parameter == 0.25).all() for parameter in network.parameters())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": torch.zeros(3, dtype=torch.int64)}, "x0 must be float32 or float64, not int64"),
        ({"x0": {"a": [1.0]}}, r"x0\['a'\]\[0\] must be a tensor"),
        ({"x0": []}, "nothing to optimise"),
        ({"x0": {"a": zeros(2) / 0}}, r"x0\['a'\] must be finite"),
        ({"bounds": [(0, 1)] * 3}, r"one pair \(lower, upper\)"),
        ({"bounds": (zeros(2), None)}, r"lower has shape \(2,\).*\(3,\) of x0"),
        ({"bounds": (1, 0)}, "bounds of x0: lower > upper"),
        ({"bounds": (np.nan, 0)}, "lower is NaN"),
        ({"x0": {"a": zeros(1)}, "bounds": ({"b": 0}, None)}, "key 'b'"),
        ({"x0": [zeros(1)], "bounds": ([0, 0], None)}, "list of 2 where x0 is a list of 1"),
        ({"x0": torch.nn.Linear(1, 1), "bounds": ({"weigh": 0}, None)}, "names 'weigh'"),
        ({"fun": lambda x: x}, r"one element, not shape \(3,\)"),
        ({"fun": lambda x: 1.0}, "one element, not float"),
        ({"fun": lambda x: valley(x.detach())}, "no path"),
        ({"fun": lambda x: valley(zeros(3).requires_grad_())}, "no path"),
        ({"jac": True}, "autodiff"),
        ({"x0": zeros(3).bfloat16()}, "not bfloat16; convert it"),
        ({"x0": zeros(3).to("meta")}, "meta device"),
        ({"x0": [torch.nn.Parameter(zeros(1).expand(3))]}, r"entries of x0\[0\] share storage"),
        ({"fun": lambda x: valley(x) + 0j}, "real tensor"),
        ({"fun": torch.inference_mode()(valley)}, "not under no_grad or inference_mode"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        minimize(**({"fun": valley, "x0": zeros(3)} | change))


def custom_cosine(backward):
    class Cosine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.cos()

    Cosine.backward = staticmethod(backward)
    return Cosine.apply


def sine_rule(context, weight):
    return -weight * context.saved_tensors[0].sin()


@pytest.mark.parametrize("outer", [lambda y: y, lambda y: (y + 1) ** 2])
@pytest.mark.parametrize(
    "backward",
    [
        torch.autograd.function.once_differentiable(sine_rule),
        lambda context, weight: -weight * context.saved_tensors[0].detach().sin(),
    ],
)
def test_a_backward_pass_that_hides_its_curvature_does_not_pass_off_a_maximum(backward, outer):
    cosine = custom_cosine(backward)
    with pytest.warns(OptimizeWarning, match="once_differentiable"):
        result = minimize(lambda x: (outer(cosine(x)) + x**2 / 9).sum(), zeros(2), bounds=(-1, 1))
    assert result.success
    assert result.x.abs().tolist() == [1, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_custom_function_with_true_second_derivatives_is_used_without_a_warning(dtype):
    cosine, x0 = custom_cosine(sine_rule), torch.tensor([0.3, 2.0], dtype=dtype)
    result = minimize(lambda x: cosine(x).sum(), x0, bounds=(0, 4), curvature="lanczos", gtol=1e-4)
    assert_allclose(result.x, np.pi, atol=1e-3)


@pytest.mark.parametrize("view", [lambda w: w, lambda w: w.T, lambda w: w[1:, :1]])
@pytest.mark.parametrize("trainable", [True, False])
def test_parameters_that_share_storage_are_refused_by_name(view, trainable):
    weight = zeros(2, 2)
    shared = {"a": torch.nn.Parameter(weight), "b": torch.nn.Parameter(view(weight), trainable)}
    with pytest.raises(ValueError, match=r"x0\['a'\] and x0\['b'\] share storage"):
        minimize(pull_to_five, torch.nn.ParameterDict(shared), bounds=(None, {"a": 1}))
    assert not weight.any()


def test_views_of_one_buffer_that_share_no_entry_are_separate_variables():
    weight = zeros(3, 2)
    columns = torch.nn.ParameterList([torch.nn.Parameter(weight[:, j]) for j in range(2)])
    assert minimize(pull_to_five, columns, bounds=(None, {"0": 1, "1": 2})).success
    assert weight.tolist() == [[1, 2]] * 3


@pytest.mark.parametrize("upper", [{"0": 1, "1.weight": 2}, {"0.weight": 2, "1.weight": 1}])
def test_a_tied_parameter_keeps_the_bounds_of_all_its_names(upper):
    tied = torch.nn.Sequential(*(torch.nn.Linear(1, 1, bias=False) for _ in range(2)))
    tied[1].weight = tied[0].weight
    assert minimize(pull_to_five, tied, bounds=(None, upper)).x["0.weight"] == 1
    with pytest.raises(ValueError, match=r"0\.weight.*lower > upper"):
        minimize(pull_to_five, tied, bounds=({"0": 1.5, "1": 0}, upper))


@pytest.mark.parametrize("summed_in", [torch.float32, torch.bfloat16])
def test_under_autocast_each_evaluation_sees_the_new_weights(summed_in):
    inputs = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
    targets = inputs @ torch.tensor([[2.0], [-1.0], [0.5]])
    model = torch.nn.Linear(3, 1, bias=False)
    torch.nn.init.zeros_(model.weight)

    def loss(model):
        return (model(inputs) - targets).square().mean().to(summed_in)

    with torch.autocast("cpu", dtype=torch.bfloat16):
        result = minimize(loss, model, gtol=0.05)
        assert loss(model).item() == result.fun
    assert_allclose(model.weight.detach()[0], [2, -1, 0.5], atol=0.05)


def test_a_call_under_inference_mode_is_solved(network):
    with torch.inference_mode():
        data = {"scale": zeros(2) + 2}
        result = minimize(lambda x, data: (data["scale"] * x - 1).square().sum(), zeros(2), (data,))
        assert minimize(pull_to_five, network).success
        made_inside = torch.nn.Linear(1, 1)
    assert_allclose(result.x, 0.5, atol=1e-6)
    with pytest.raises(ValueError, match="made under inference_mode; build"):
        minimize(pull_to_five, made_inside)
    with pytest.raises(ValueError, match="pass it through args"):
        minimize(lambda x: (data["scale"] * x).square().sum(), zeros(2))


def test_a_call_under_vmap_is_refused():
    with pytest.raises(ValueError, match="cannot run under"):
        torch.func.vmap(lambda a: minimize(lambda x: (x - a) ** 2, zeros()).x)(zeros(2))


@pytest.mark.parametrize(
    ("shape", "upper", "expected"),
    [
        ((2, 2), [[1], [2]], [[1, 1], [2, 2]]),
        ((2, 3), [[1], [2]], [[1, 1, 1], [2, 2, 2]]),
        ((2, 2), [[1, 2]], [[1, 2], [1, 2]]),
        ((2,), [[1], [2]], [1, 2]),
        ((), 1, 1),
    ],
)
def test_a_column_of_bounds_stays_a_column(shape, upper, expected):
    for bounds in (Bounds(0, upper), (0, torch.tensor(upper, dtype=torch.bfloat16))):
        assert minimize(lambda x: -x.sum(), zeros(*shape), bounds=bounds).x.tolist() == expected


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sparse_hessian_is_found_through_products(dtype):
    data = torch.linspace(0, 9, 600, dtype=dtype).sin()

    def loss(x):
        return ((x - data) ** 2).sum() + 1e4 * (x.diff(n=2) ** 2).sum()

    result = minimize(loss, 0 * data, bounds=(0, 1), maxiter=150)
    assert result.hess_sparsity.nnz == 5 * 600 - 6
    assert "hessian" in [row["curvature"] for row in result.history]
