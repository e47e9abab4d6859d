"""A baseline of a user's problem files shows real changes, and takes no notice of rounding."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import pnkhb
from validation import assert_no_regression
from validation.__main__ import _main

HEADER = """\
import sys
import numpy as np
from scipy.linalg import hilbert
from scipy.optimize import Bounds, rosen, rosen_der
rng = np.random.default_rng(0)
"""
VALLEY = "fun, jac, x0, bounds = rosen, rosen_der, np.zeros(6), [(None, 0.8)] * 6\n"

# Each sums in the order that `order` gives, as another BLAS would.
SENSITIVE = {
    "chaotic": """
X = rng.standard_normal((40, 3))[order(40)]
def fun(w):
    hidden = np.tanh(X @ w[:18].reshape(3, 6))
    r = hidden @ w[18:] - np.sin(X @ [1, 2, 3])
    back = X.T @ (r[:, None] * w[18:] * (1 - hidden**2))
    return scale * r @ r / 2, scale * np.append(back, hidden.T @ r)
jac, x0, bounds, options = True, rng.standard_normal(24), Bounds(-4, 4), {"maxiter": 150}
""",
    "ill-conditioned solve": """
b, p = rng.standard_normal(8), order(8)
def fun(x):
    u = np.empty(8)
    u[p] = 1e-8 * np.linalg.solve((hilbert(8) + np.diag(1e-8 * x))[p][:, p], b[p])
    return scale * (b @ u + x @ x), scale * (2 * x - u * u)
jac, x0, bounds = True, np.ones(8), Bounds(0.1, 5)
""",
    "single precision": """
table = rng.standard_normal((50, 21)).astype("f4")[order(50)]
def fun(x):
    r = table[:, 1:] @ x.astype("f4") - table[:, 0]
    return scale * float(r @ r / 2), scale * (r @ table[:, 1:]).astype(float)
jac, x0, bounds = True, np.zeros(20), Bounds(-0.1, 0.1)
""",
    "no gradient": """
t = np.linspace(0, 4, 50)[order(50)]
def fun(p):
    r = np.exp(-np.outer(t, p[2:])) @ p[:2] - 3 * np.exp(-1.3 * t) - 1 / (1 + t)
    return scale * r @ r
x0, bounds = [1, 1, 1, 0.1], [(0, 10)] * 4
""",
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(source, name="mine.py"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(HEADER + source)
        return name

    return write


@pytest.mark.parametrize("name", SENSITIVE)
def test_another_order_of_summation_passes_and_a_small_real_change_fails(write, name):
    def problem(seed, scale=1):
        order = f"order = lambda n: np.random.default_rng({seed}).permutation(n)"
        return write(f"scale = {scale}\n{order}\n{SENSITIVE[name]}")

    assert_no_regression(problem(0), "base.json", update=True)
    for seed in 1, 2, 3:
        assert_no_regression(problem(seed), "base.json")
    with pytest.raises(AssertionError, match="fun, first at iteration 0"):
        assert_no_regression(problem(0, scale=1.001), "base.json")


def test_a_failure_names_the_first_step_that_differs_before_the_later_ones(write):
    assert_no_regression(write(VALLEY), "base.json", update=True)
    before = Path("base.json").read_bytes()
    with pytest.raises(AssertionError) as failure:
        assert_no_regression([write(VALLEY + "options = {'rank': 2}")], "base.json")
    head, first, *_ = str(failure.value).splitlines()
    assert head.startswith("MOVED  mine.py")
    steps = list(map(int, re.findall(r"first at iteration (\d+)", str(failure.value))))
    assert steps == sorted(steps)
    call = {"jac": rosen_der, "bounds": [(None, 0.8)] * 6}
    runs = [pnkhb.minimize(rosen, np.zeros(6), **call, rank=rank).history for rank in (None, 2)]
    pairs = enumerate(zip(*runs, strict=False))
    parted = next(k for k, (old, new) in pairs if abs(old["fun"] - new["fun"]) > 1e-9)
    assert re.match(rf" +fun, first at iteration {parted}: [\d.]+ → [\d.]+", first)
    assert Path("base.json").read_bytes() == before


def test_a_run_that_ends_early_is_a_change(write):
    assert_no_regression(write(VALLEY), "base.json", update=True)
    with pytest.raises(AssertionError, match="iteration 6 is only in the baseline"):
        assert_no_regression(write(VALLEY + "options = {'maxiter': 5}"), "base.json")


def test_the_command_keeps_other_runs_and_follows_a_moved_folder(write, capsys, monkeypatch):
    first = write(VALLEY, "study/first.py")
    second = write(VALLEY + "x0 = x0 + float(sys.argv[1])", "study/second.py")
    flags = ["--baseline", "study/base.json"]
    assert _main(["regress", first, "--update", *flags]) == 0
    assert _main(["regress", second, "--argv", "0.5", *flags]) == 1
    assert "not in the baseline" in capsys.readouterr().out
    assert _main(["regress", second, "--argv", "0.5", "--update", *flags]) == 0
    monkeypatch.chdir(shutil.move("study", "elsewhere"))
    assert _main(["regress", "first.py", "--baseline", "base.json"]) == 0
    assert_no_regression("second.py", "base.json", argv=["0.5"])


def test_one_kind_of_baseline_never_overwrites_the_other(write, capsys):
    assert _main(["regress", write(VALLEY), "--update"]) == 0
    assert _main(["regress", "--baseline", "pnkhb-baseline.json", "--update"]) == 2
    assert "is a baseline of problem files" in capsys.readouterr().err
    shutil.copy(Path(__file__).parent.parent / "released" / "baseline.json", "suite.json")
    assert _main(["regress", "mine.py", "--baseline", "suite.json", "--update"]) == 2
    assert "is a baseline of the packaged suite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("source", "update", "message"),
    [
        (VALLEY, False, "record it first"),
        (VALLEY + "jac = lambda x: 1 / 0", True, r"mine.py, line 7: ZeroDivisionError"),
        (VALLEY + "options = {'max_time': 0}", True, "cannot be repeated"),
        (None, True, "problems is empty"),
    ],
    ids=range(4),
)
def test_a_test_that_cannot_compare_does_not_pass(write, source, update, message):
    with pytest.raises(ValueError, match=message):
        assert_no_regression(write(source) if source else [], "base.json", update=update)
    assert not Path("base.json").exists()
