"""What is compiled and when, and installs in which Numba cannot keep its cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der

import pnkhb
from pnkhb._kernels import compact, pairs, points

COMPILED = """
import sys, pnkhb
def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("pnkhb._kernels.")]
    return {m.__name__.split(".")[-1] for m in modules for k in vars(m).values()
            if getattr(k, "signatures", None)}
"""
# Tests may run as root, whom no permission stops, so writing is refused one level higher.
READ_ONLY = """
import builtins, errno, os, tempfile
def refuse(*args, **kwargs):
    raise OSError(errno.EROFS, "Read-only file system")
os.makedirs = os.replace = tempfile.TemporaryFile = refuse
plain = builtins.open
builtins.open = lambda f, mode="r", *a, **k: refuse() if "w" in mode else plain(f, mode, *a, **k)
"""
ONE_KERNEL = """
import numpy as np
from pnkhb._kernels.points import slope_along
assert slope_along(0, 2, np.ones(2), np.zeros(2), np.ones(2)) == 2
print(sum(slope_along.stats.cache_hits.values()))
"""


def run(code, folder=None, **variables):
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env = (env if folder else dict(os.environ)) | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_importing_compiles_nothing_and_a_solve_only_what_it_uses():
    solve = "pnkhb.minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True)"
    found = run(f"{COMPILED}\nassert not compiled()\n{solve}\nprint(*compiled())")
    assert set(found) == {"points", "pairs", "compact", "probes"}


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pnkhb.__file__).parent, tmp_path / "pnkhb", ignore=ignored)
    return tmp_path


def test_a_read_only_install_with_no_home_works_and_uses_a_cache_filled_before(install):
    homeless = {"HOME": str(install / "none"), "XDG_CACHE_HOME": str(install / "none")}
    assert run(READ_ONLY + ONE_KERNEL, install, **homeless) == ["0"]
    assert not list(install.rglob("*.nbi"))
    assert run(ONE_KERNEL, install, **homeless) == ["0"]
    assert run(READ_ONLY + ONE_KERNEL, install, **homeless) == ["1"]


def test_a_damaged_cache_is_replaced(install):
    where = {"NUMBA_CACHE_DIR": str(install / "cache")}
    run(ONE_KERNEL, install, **where)
    for path in (install / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert run(ONE_KERNEL, install, **where) == ["0"]
    assert run(READ_ONLY + ONE_KERNEL, install, **where) == ["1"]


def frozen(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "wrap",
    [lambda a: np.repeat(a, 2)[::2], lambda a: a.astype(">f8"), np.float32, frozen, list],
    ids=["strided", "big-endian", "float32", "read-only", "list"],
)
@pytest.mark.parametrize("jac", ["given", None, "cs"])
def test_no_form_of_input_compiles_a_kernel_again(wrap, jac):
    pnkhb.minimize(
        rosen,
        wrap(np.zeros(4)),
        jac=(lambda x: wrap(rosen_der(x))) if jac == "given" else jac,
        bounds=Bounds(wrap(np.arange(-4.0, 0)), wrap(np.full(4, 0.5))),
        precond=lambda x: wrap(np.full(4, 0.01)),
        shift=np.float32(2),
        maxiter=np.int32(8),
    )
    kernels = [value for module in (compact, pairs, points) for value in vars(module).values()]
    assert max(len(getattr(kernel, "signatures", ())) for kernel in kernels) == 1
