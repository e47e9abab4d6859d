"""Shards reach the serial answer, and trouble on one rank ends the run on all."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnkhb import Status

on_any_ranks = pytest.mark.parametrize("ranks", [1, 2, 3])
on_several_ranks = pytest.mark.parametrize("ranks", [2, 3])


def returned(seen):
    for outcome in seen:
        if isinstance(outcome, Exception):
            raise outcome
    return seen


def shards_and_whole(seen):
    return [outcome["shard"] for outcome in returned(seen)], seen[0]["whole"]


def joined(shards, name):
    return np.concatenate([shard[name] for shard in shards])


def test_the_shards_are_uneven_and_one_is_empty(outcomes):
    shards, _ = shards_and_whole(outcomes(3, "default"))
    assert [len(shard["x"]) for shard in shards] == [0, 14, 6]


@on_any_ranks
@pytest.mark.parametrize(
    "name",
    [
        "default",
        "gradient only",
        "default ipm",
        "default dual",
        "lanczos",
        "paper",
        "paper dual",
        "paper gradient only",
        "paper no index",
        "diagonal precond",
        "operator precond",
        "operator precond pairs",
        "factor hess",
        "own low rank",
        "own parts",
        "saddle",
        "resume",
    ],
)
def test_shards_take_the_serial_steps_to_the_serial_answer(outcomes, ranks, name):
    shards, whole = shards_and_whole(outcomes(ranks, name))
    assert whole["success"]
    assert whole["nit"] > 0
    assert_allclose(joined(shards, "x"), whole["x"], atol=1e-6)
    assert_array_equal(joined(shards, "active"), whole["active"])
    assert_allclose(joined(shards, "lower_multipliers"), whole["lower_multipliers"], atol=1e-5)
    for field in ("status", "fun", "optimality", "nit", "nfev", "nhev"):
        assert len({shard[field] for shard in shards}) == 1, field
    assert shards[0]["success"]
    # One process takes the whole Hessian of so few variables, and finds a better way out.
    steps = 1 if name == "saddle" else 4
    paths = ([row["fun"] for row in run["history"][:steps]] for run in (shards[0], whole))
    assert_allclose(*paths, 1e-6)


@on_any_ranks
def test_no_warning_is_raised_on_any_shard(outcomes, ranks):
    assert outcomes(ranks, "warnings") == [set()] * ranks


@on_any_ranks
@pytest.mark.parametrize("comm_on", ["metric", "call"])
@pytest.mark.parametrize("method", ["dual", "ipm"])
def test_a_sharded_projection_is_the_serial_one(outcomes, ranks, method, comm_on):
    shards, whole = shards_and_whole(outcomes(ranks, f"project {method} {comm_on}"))
    assert all(shard["converged"] for shard in shards)
    for field in ("x", "lower_multipliers", "upper_multipliers"):
        assert_allclose(joined(shards, field), whole[field], atol=1e-8)


@on_several_ranks
@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("max_time", Status.MAX_TIME),
        ("callback stops", Status.CALLBACK),
        ("NaN value", Status.NOT_FINITE),
        ("NaN gradient", Status.NOT_FINITE),
        ("interrupted", Status.INTERRUPTED),
    ],
)
def test_a_stop_on_one_rank_is_the_status_of_all(outcomes, ranks, name, status):
    seen = returned(outcomes(ranks, name))
    for result in seen:
        assert result["status"] is status
        assert result["fun"] == result["recomputed"]
        assert result["nit"] == (3 if status is Status.CALLBACK else seen[0]["nit"])


@on_several_ranks
def test_a_run_interrupted_on_one_rank_resumes(outcomes, ranks):
    assert {r["rest"] for r in returned(outcomes(ranks, "interrupted"))} == {Status.CONVERGED}


@on_several_ranks
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("NaN value at x0", "fun is NaN or infinite at x0"),
        ("NaN gradient at x0", "(jac) is NaN or infinite at x0"),
        ("NaN in x0", "x0 must be finite"),
        ("crossed bounds", "lower > upper"),
        ("short x0", "bounds"),
        ("short gradient", "jac must give an array of shape"),
        ("bad option", "rank must be"),
        ("no gradient", "jac is needed"),
        ("other gtol", "gtol must be the same on every rank"),
        ("own matrix", "curvature must return a LowRankMetric or a FactorMetric under comm"),
        ("own BFGS", "curvature must return a LowRankMetric or a FactorMetric under comm"),
        ("projection outside", "projection returned a point outside the box"),
        ("other search", "each step size of search must be the same on every rank"),
        ("bad step size", "search must try a finite step size"),
        ("NaN in y", "y must be finite"),
        ("V not orthonormal", "orthonormal"),
        ("other T", "same on every rank"),
        ("other method", "method must be the same on every rank"),
    ],
)
def test_bad_input_on_one_rank_is_an_error_with_its_cause_on_all(outcomes, ranks, name, cause):
    for error in outcomes(ranks, name):
        assert isinstance(error, ValueError)
        assert cause in str(error)


@on_several_ranks
@pytest.mark.parametrize(
    "name",
    ["fun", "jac", "hessp", "precond", "callback", "observer", "curvature", "projection", "search"],
)
def test_an_exception_on_one_rank_is_raised_on_all(outcomes, ranks, name):
    *others, own = outcomes(ranks, f"{name} raises")
    assert repr(own) == "OSError('planted')"
    assert {str(error) for error in others} == {f"rank {ranks - 1} failed with OSError: planted"}
    assert {error.result.status for error in (*others, own)} == {Status.INTERRUPTED}
    assert len({error.result.fun for error in (*others, own)}) == 1


def test_an_exception_that_strands_the_others_in_the_objective_aborts_the_job(launch, tmp_path):
    done = launch(2, tmp_path, "abandon")
    assert done.returncode != 0
    assert "the mesh file is gone" in done.stderr
    assert "aborting the job" in done.stderr


@on_any_ranks
@pytest.mark.parametrize("name", ["audit", "audit paper"])
def test_the_certificate_passes_a_distributed_run(outcomes, ranks, name):
    for report in returned(outcomes(ranks, name)):
        assert (report["verdict"], report["failed"]) == ("pass", set())
        assert set(report["referees"]) == {"certificate"}


@on_any_ranks
def test_every_rank_learns_of_a_fault_planted_on_one(outcomes, ranks):
    for report in returned(outcomes(ranks, "audit planted")):
        assert report["verdict"] == "fail"
        assert "projection" in report["failed"]


@on_several_ranks
def test_no_message_grows_with_n_or_exceeds_a_few_l_squared_numbers(outcomes, ranks):
    rank = 7
    for largest in returned(outcomes(ranks, "messages")):
        assert 8 * rank**2 / 2 <= largest[500] == largest[5000] <= 8 * 4 * (rank + 1) ** 2
