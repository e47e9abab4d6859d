"""Real `mpiexec` launches of cases.py: one for each number of ranks, whatever the workers."""

import functools
import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

TIMEOUT = 240


@pytest.fixture(scope="session")
def launch():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search)
    if mpiexec is None or importlib.util.find_spec("mpi4py") is None:
        pytest.skip("needs the mpi extra")
    script = Path(__file__).with_name("cases.py")
    # The launcher ends its own ranks on time. A waiting rank sleeps, as cores may be too few.
    settings = {"MPIEXEC_TIMEOUT": str(TIMEOUT), "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}

    def launch(ranks, folder, *names):
        return subprocess.run(
            [mpiexec, "-n", str(ranks), sys.executable, script, folder, *names],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIMEOUT + 30,
        )

    return launch


@pytest.fixture(scope="session")
def outcomes(launch, tmp_path_factory):
    """outcomes(ranks, name) lists what each rank saw of a case."""
    fcntl = pytest.importorskip("fcntl")
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    @functools.cache
    def load(ranks):
        folder = shared / f"ranks-{ranks}"
        with open(shared / "mpi.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not folder.exists():
                folder.mkdir()
                done = launch(ranks, folder)
                (folder / "log").write_text(done.stdout + done.stderr)
        files = [folder / f"{rank}.pickle" for rank in range(ranks)]
        seen = [pickle.loads(file.read_bytes()) if file.exists() else {} for file in files]
        return seen, (folder / "log").read_text()

    def outcomes(ranks, name):
        seen, log = load(ranks)
        assert all(name in cases for cases in seen), f"the job hung or died before this:\n{log}"
        return [cases[name] for cases in seen]

    return outcomes
