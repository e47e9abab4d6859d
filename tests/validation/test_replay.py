"""`python -m validation replay` and the files that it reads."""

import os
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import oracles
import pnkhb
from validation.__main__ import _main
from validation._commands.faults.catalogue import FAULTS


@pytest.fixture
def case():
    metric = pnkhb.LowRankMetric(np.eye(2), [[1.0, 1.0], [1.0, 2.0]], 1.0)
    box = np.array([-5.0, 3.0]), np.array([0.0, np.inf])
    return oracles.Case(metric, np.array([-1.0, 0.0]), *box, np.array([-1.0, 3.0]), "ipm", "why")


def test_a_failed_audit_is_replayed(tmp_path, capsys):
    fault = next(fault for fault in FAULTS if "Euclidean" in fault.name)
    path = tmp_path / "new folder" / "fault.npz"
    report = oracles.audit(**fault.problem, **fault.options, solver=fault.plant, save=path)
    assert report.saved == path
    assert f"replay '{path}'" in str(report)
    assert _main(["replay", str(path)]) == 0
    saved, today = capsys.readouterr().out.split("Today's answer, from")
    assert "step 0, trial 0, projection: fail" in saved
    assert "kkt: fail" in saved
    assert "fail" not in today


def test_replay_fails_while_the_solver_is_still_wrong(case, tmp_path, monkeypatch, capsys):
    right = pnkhb.project
    monkeypatch.setattr(pnkhb, "project", lambda *a, **k: replace(right(*a, **k), x=case.answer))
    assert _main(["replay", str(case.save(tmp_path / "case")), "--referee", "exact"]) == 1
    assert "does not pass" in capsys.readouterr().out


def test_a_case_comes_back_to_the_last_bit(case, tmp_path):
    back = oracles.Case.load(case.save(tmp_path / "case.npz"))
    for name in ("y", "lower", "upper", "answer", "method", "note"):
        np.testing.assert_array_equal(getattr(back, name), getattr(case, name))
    np.testing.assert_array_equal(back.metric.T, case.metric.T)
    assert oracles.Case.load(replace(case, answer=None).save(tmp_path / "bare")).answer is None


def test_every_truncation_is_a_clear_error(case, tmp_path):
    path = case.save(tmp_path / "case.npz")
    whole = path.read_bytes()
    for length in [0, 1, 3, *range(4, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            oracles.Case.load(path)


def test_a_flipped_bit_is_an_error_or_harmless(case, tmp_path):
    path = case.save(tmp_path / "case.npz")
    whole = path.read_bytes()
    for index in range(0, len(whole), 7):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 8]) + whole[index + 1 :])
        try:
            back = oracles.Case.load(path)
        except ValueError:
            continue
        np.testing.assert_array_equal(back.y, case.y)
        np.testing.assert_array_equal(back.metric.T, case.metric.T)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": "other"}, "not a pnkhb-projection file"),
        ({"version": 2}, "version 2, newer"),
        ({"version": "1"}, "version is not a positive whole number"),
        ({"y": None}, "lacks 'y'"),
        ({"y": np.zeros(3)}, "y must have shape (2,)"),
        ({"V": np.ones((2, 2))}, "orthonormal"),
        ({"note": np.array([{}], dtype=object)}, "damaged"),
    ],
)
def test_a_foreign_or_newer_file_is_a_clear_error(case, tmp_path, capsys, change, message):
    path = case.save(tmp_path / "case.npz")
    with np.load(path) as stored:
        arrays = dict(stored) | change
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    assert _main(["replay", str(path)]) == 2
    assert message in capsys.readouterr().err


def test_text_and_missing_files_are_clear_errors(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("some text")
    for name, message in [
        ("notes.txt", "is not a"),
        ("absent", "cannot read"),
        ("", "cannot read"),
    ]:
        assert _main(["replay", str(tmp_path / name)]) == 2
        assert message in capsys.readouterr().err


def test_an_interrupted_write_loses_nothing(case, tmp_path, monkeypatch):
    path = case.save(tmp_path / "case.npz")

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        replace(case, note="newer").save(path)
    assert oracles.Case.load(path).note == "why"
    assert list(tmp_path.iterdir()) == [path]


def test_the_flag_takes_the_exit_status_from_the_saved_answer(case, tmp_path, monkeypatch, capsys):
    wrong = str(case.save(tmp_path / "wrong"))
    right = str(replace(case, answer=np.array([-4.0, 3.0])).save(tmp_path / "right"))
    bare = str(replace(case, answer=None).save(tmp_path / "bare"))
    assert [_main(["replay", path]) for path in (wrong, right, bare)] == [0, 0, 0]
    assert [_main(["replay", path, "--saved"]) for path in (wrong, right, bare)] == [1, 0, 2]
    assert "holds none" in capsys.readouterr().err
    solve = pnkhb.project
    monkeypatch.setattr(pnkhb, "project", lambda *a, **k: replace(solve(*a, **k), x=case.answer))
    assert [_main(["replay", right]), _main(["replay", right, "--saved"])] == [1, 0]


def test_a_released_projection_opens_whole(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "released" / "projection.npz", tmp_path)
    case = oracles.Case.load(path)
    with np.load(path) as stored, np.load(case.save(tmp_path / "again.npz")) as again:
        assert set(stored) == set(again)
        for name in stored:
            np.testing.assert_array_equal(again[name], stored[name])
    assert _main(["replay", path]) == 0


@pytest.mark.parametrize("container", [np.array, scipy.sparse.dia_array])
def test_a_matrix_is_saved_and_replayed(case, tmp_path, container):
    path = replace(case, metric=container(case.metric.T), method="").save(tmp_path / "case.npz")
    back = oracles.Case.load(path).metric
    assert scipy.sparse.issparse(back) == (container is not np.array)
    np.testing.assert_array_equal(back @ np.eye(2), case.metric.T)
    assert [_main(["replay", str(path)]), _main(["replay", str(path), "--saved"])] == [0, 1]


def test_a_sparse_index_out_of_range_is_a_clear_error(case, tmp_path):
    path = replace(case, metric=scipy.sparse.eye_array(2)).save(tmp_path / "case.npz")
    with np.load(path) as stored:
        arrays = dict(stored) | {"indices": np.array([0, 10**6])}
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="holds no valid projection"):
        oracles.Case.load(path)


def test_a_huge_file_is_refused_from_its_headers(case, tmp_path, capsys):
    path = case.save(tmp_path / "case.npz")
    assert _main(["replay", str(path), "--max-gib", "1e-7"]) == 2
    with zipfile.ZipFile(path, "a") as archive, archive.open("matrix.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(member, header)
    assert _main(["replay", str(path)]) == 2
    assert "would take 74.5 GiB, and the limit is 2 GiB" in capsys.readouterr().err
