"""A run goes on from what its callback saved, and from a state that has been through a file."""

import copy
import io
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, rosen, rosen_der, rosen_hess

import pnkhb
from pnkhb._curvature.pairs import Pairs

START = np.tile([-1.2, 1.0], 6)
SETUPS = {
    "default": {},
    "few pairs": {"rank": 3},
    "no diagonal": {"diagonal": False},
    "no gradient": {"jac": None},
    "matrix": {"hess": rosen_hess},
    "paper": {"preset": "paper"},
}


def solve(x0=START, **options):
    return pnkhb.minimize(rosen, x0, **{"jac": rosen_der, "bounds": Bounds(-2, 0.9)} | options)


def through_json(result):
    saved = {"x": result.x, "state": result.state}
    return json.loads(json.dumps(saved, default=np.ndarray.tolist))


def through_npz(result):
    np.savez(file := io.BytesIO(), x=result.x, **result["state"])
    file.seek(0)
    state = dict(np.load(file))
    return OptimizeResult(x=state.pop("x"), state=state)


STORES = {
    "pickle": lambda result: pickle.loads(pickle.dumps(result)),
    "json": through_json,
    "npz": through_npz,
    "deepcopy": copy.deepcopy,
    "get": lambda result: {"x": result.x, "state": result.get("state")},
}


def go_on(saved, **options):
    return solve(saved["x"], resume=saved, maxiter=6, **options)


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("setup", SETUPS)
def test_a_checkpoint_goes_on_as_the_result_at_that_step_would(setup, store):
    options, saved = SETUPS[setup], []

    def save(intermediate_result):
        saved.append(STORES[store](intermediate_result))

    watched = solve(callback=save, maxiter=12, **options)
    assert_array_equal(watched.x, solve(maxiter=12, **options).x)
    first = solve(maxiter=7, **options)
    expected = go_on(first, **options)
    for stored in (saved[6], STORES[store](first)):
        result = go_on(stored, **options)
        assert result.nfev == expected.nfev
        assert_allclose(result.x, expected.x, rtol=1e-9)


@pytest.mark.parametrize("steps", [39, 40, 41, 55])
def test_a_run_resumes_across_the_growth_of_its_memory(steps):
    wide = {"bounds": Bounds(-2, 2)}
    first, whole = solve(maxiter=steps, **wide), solve(maxiter=steps + 6, **wide)
    assert whole.history[-1]["rank"] > 10 == whole.history[39]["rank"]
    assert go_on(first, **wide).fun == pytest.approx(whole.fun, rel=1e-6)


def test_a_large_run_hands_over_its_pairs_in_order():
    x0 = np.tile([-1.2, 1.0], 600) + np.linspace(0, 0.1, 1200)
    saved = []
    result = solve(
        x0,
        rank=6,
        maxiter=10,
        callback=lambda intermediate_result: saved.append(intermediate_result.state),
    )
    for name in ("steps", "changes", "squares"):
        assert_array_equal(result.state[name], saved[-1][name])
    assert_array_equal(saved[-1]["steps"][-2], saved[-2]["steps"][-1])


def test_the_state_is_built_only_if_the_callback_reads_it(monkeypatch):
    built, state = [], Pairs.state
    monkeypatch.setattr(Pairs, "state", lambda *a, **k: built.append(k) or state(*a, **k))
    solve(maxiter=5, callback=lambda intermediate_result: repr(dict(intermediate_result)))
    assert built == [{"final": True}]


def test_a_kept_result_has_its_state_until_the_next_step():
    kept = []
    result = solve(maxiter=5, callback=lambda intermediate_result: kept.append(intermediate_result))
    assert_array_equal(go_on(kept[-1]).x, go_on(result).x)
    assert "state" not in pickle.loads(pickle.dumps(kept[0]))
    with pytest.raises(ValueError, match="before the next step"):
        go_on(kept[0])


def test_a_state_with_no_pairs_survives_json():
    assert go_on(through_json(solve(maxiter=0))).nit == 6


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("steps", None),
        ("changes", [[1.0]]),
        ("changes", "text"),
        ("squares", [[1.0], [1.0, 2.0]]),
        ("inverse", [-1.0] * 12),
        ("capacity", -1),
        ("capacity", 2.5),
        ("step_size", 0),
        ("totals", ...),
    ],
)
def test_a_damaged_state_is_a_clear_error(name, value):
    saved = through_json(solve(maxiter=5))
    saved["state"][name] = value
    if value is ...:
        del saved["state"][name]
    with pytest.raises(ValueError, match="resume's state"):
        go_on(saved)
