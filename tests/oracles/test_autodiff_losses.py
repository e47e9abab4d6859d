"""The oracles take a PyTorch or JAX loss as the solver's doors do."""

import numpy as np
import pytest

import oracles
import pnkhb
from validation.__main__ import _main

TARGET = [2.0, -1.0, 0.5]


@pytest.fixture(params=["torch", "jax"])
def library(request):
    """A door, and the function that makes its library's arrays."""
    module = pytest.importorskip(request.param)
    if request.param == "torch":
        yield pnkhb.torch.minimize, lambda values: module.tensor(values, dtype=module.float64)
    else:
        with module.enable_x64(True):
            yield pnkhb.jax.minimize, module.numpy.array


def test_a_structure_is_audited_and_judged(library):
    door, array = library
    start, box = {"a": array([1.0, 1.0, 1.0]), "b": array(3.0)}, {"bounds": ({"a": 0}, None)}

    def loss(p, target):
        return ((p["a"] - target) ** 2).sum() + (p["b"] - p["a"][0]) ** 4 + p["b"] ** 2

    args = (array(TARGET),)
    for solver in None, door:
        report = oracles.audit(loss, start, args, **box, solver=solver)
        assert report.ok, str(report)
        assert float(report.result.x["a"][1]) == 0
    assert oracles.check_derivatives(loss, start, args, **box).ok
    assert oracles.check_solution(loss, report.result, args, **box).ok
    assert oracles.check_solution(loss, start, args, **box).verdict == "fail"


def test_one_array_may_have_scipys_bounds_and_a_numpy_function(library):
    _, array = library
    best, target = array([1.0, 0.0, 0.5]), array(TARGET)
    assert oracles.check_solution(lambda x: ((x - target) ** 2).sum(), best, bounds=[(0, 1)] * 3).ok
    plain = oracles.check_solution(lambda x: float(np.sum((np.asarray(x) - TARGET) ** 2)), target)
    assert plain.ok


def test_a_module_is_left_at_the_point_that_was_judged():
    torch = pytest.importorskip("torch")
    model, inputs = torch.nn.Linear(3, 1).double(), torch.eye(4, 3, dtype=torch.float64)

    def loss(model):
        return (model(inputs) - 1).square().sum() + model.weight.square().sum()

    before = model.weight.detach().clone()
    assert not oracles.check_solution(loss, model).ok
    assert torch.equal(model.weight, before)
    assert oracles.audit(loss, model).ok
    assert oracles.check_solution(loss, model).ok


def test_the_commands_take_a_pytorch_loss(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "problem.py").write_text(
        "import torch\n"
        "x0, bounds = torch.ones(3, dtype=torch.float64), (0, None)\n"
        f"def fun(x): return torch.sum(torch.cosh(x - torch.tensor({TARGET})))\n"
    )
    assert _main(["audit", "problem.py"]) == 0
    for answer, status in ("2 0 0.5", 0), ("2 0 0.6", 1):
        (tmp_path / "x.txt").write_text(answer)
        assert _main(["solution", "problem.py", "x.txt"]) == status
