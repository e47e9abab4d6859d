import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from validation.__main__ import _main
from validation.problems import Membrane

SHARDS = """
import numpy as np
from mpi4py import MPI
from validation.problems import Membrane

comm, whole = MPI.COMM_WORLD, Membrane(side=7)
x = np.random.default_rng(0).random(49)
value, gradient = whole.fun_and_jac(x)
for rows in [(3, 2, 2), (1, 0, 6), (0, 7, 0), (5, 1, 1)]:
    shard = Membrane(side=7, comm=comm, rows=rows[comm.rank])
    own = slice(7 * sum(rows[: comm.rank]), 7 * sum(rows[: comm.rank + 1]))
    np.testing.assert_allclose(shard.fun(x[own]), value)
    np.testing.assert_allclose(shard.jac(x[own]), gradient[own])
    np.testing.assert_array_equal(shard.bounds.lb, whole.bounds.lb[own])
"""


def mpiexec(ranks, *arguments):
    pytest.importorskip("mpi4py")
    folders = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    command = [shutil.which("mpiexec", path=folders), "-n", str(ranks), sys.executable, *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def objective(out):
    return float(re.search(r"^f = (\S+),", out, re.MULTILINE)[1])


def test_uneven_and_empty_shards_make_up_the_whole_problem():
    mpiexec(3, "-m", "mpi4py", "-c", SHARDS)


@pytest.mark.parametrize(("ranks", "side", "shards"), [(2, 15, "120, 105"), (3, 2, "2, 2, 0")])
def test_an_audited_run_in_shards_reaches_the_serial_answer(ranks, side, shards):
    arguments = ["-m", "validation", "obstacle", "--side", str(side)]
    out = mpiexec(ranks, *arguments, "--audit")
    assert out.count(f"in shards of {shards}") == 1
    serial = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, check=True
    )
    assert objective(out) == pytest.approx(objective(serial.stdout), rel=1e-9)


def test_bad_sizes_are_named(capsys):
    assert _main(["obstacle", "--side", "0"]) == 2
    assert "--side must be at least 1" in capsys.readouterr().err
    with pytest.raises(ValueError, match="add up to side = 5"):
        Membrane(side=5, rows=4)


@pytest.mark.parametrize(
    ("variables", "status", "words"),
    [
        ({"MPI4PY_LIBMPI": "absent.so"}, 0, "Converged"),
        ({"MPI4PY_LIBMPI": "absent.so", "PMI_RANK": "0"}, 2, "error: mpi4py finds no MPI library"),
    ],
)
def test_without_an_mpi_library_one_process_runs_and_a_rank_says_why(variables, status, words):
    pytest.importorskip("mpi4py")
    command = [sys.executable, "-m", "validation", "obstacle", "--side", "5"]
    ended = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert ended.returncode == status
    assert words in ended.stdout + ended.stderr
    assert "Traceback" not in ended.stderr


def test_a_launcher_of_another_mpi_library_is_named(monkeypatch, capsys):
    alone = SimpleNamespace(COMM_WORLD=SimpleNamespace(Get_size=lambda: 1))
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", alone)
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert _main(["obstacle", "--side", "5"]) == 2
    assert "started 4 ranks, but mpi4py sees one" in capsys.readouterr().err
