"""What is compiled and when, and installs whose cache is read-only, full or damaged."""

import errno
import os
import shutil
import subprocess
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numba
import numpy as np
import pytest
from scipy.optimize import Bounds, rosen, rosen_der

import pnkhb
from pnkhb._kernels import compact, matrix, pairs, points, stencil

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
assert slope_along(0, 2, np.ones(2), np.zeros(2), np.ones(2)) == (2, 1)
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
    solve = "pnkhb.minimize(lambda x: (1 + x @ x, 2 * x), [1.0, 2.0], jac=True)"
    found = run(f"{COMPILED}\nassert not compiled()\n{solve}\nprint(*compiled())")
    assert set(found) == {"points", "pairs", "compact"}


@pytest.fixture
def install(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pnkhb.__file__).parent, tmp_path / "pnkhb", ignore=ignored)
    return tmp_path


def test_a_read_only_install_with_no_home_works_and_uses_a_cache_filled_before(install):
    homeless = {"HOME": str(install / "none"), "XDG_CACHE_HOME": str(install / "none")}
    assert run(READ_ONLY + ONE_KERNEL, install, **homeless) == ["0"]
    assert not list(install.rglob("*.nbc"))
    assert run(ONE_KERNEL, install, **homeless) == ["0"]
    assert run(READ_ONLY + ONE_KERNEL, install, **homeless) == ["1"]


class Hook:
    """A loader that is not Python's own."""


@pytest.fixture
def add(tmp_path, monkeypatch):
    """Imports a kernel afresh, as a process would, and gives its answer and its cache hits."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    path = tmp_path / "adding.py"

    def call(term, start=1.0, mutant=None):
        source = "from pnkhb._kernels.compiler import kernel\n"
        source += f"TERM = {term}\n@kernel\ndef add(x):\n    return x + TERM\n"
        path.write_text(source)
        spec = spec_from_file_location("adding", path, loader=Hook() if mutant else None)
        monkeypatch.setitem(sys.modules, "adding", module := module_from_spec(spec))
        exec(compile(source.replace("+", mutant or "+"), path, "exec"), vars(module))
        return module.add(start), sum(module.add.stats.cache_hits.values())

    return call


def refuse_writes(patch):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(Path, "write_bytes", full)


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:20], lambda b: b[:1000] + bytes(1000) + b[2000:]],
    ids=["empty", "cut", "zeroed"],
)
def test_damaged_code_is_never_run_and_is_replaced_if_it_can_be(add, damage, tmp_path, monkeypatch):
    assert add(1) == (2, 0)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    with monkeypatch.context() as patch:
        refuse_writes(patch)
        assert add(1) == (2, 0)
    assert [add(1), add(1)] == [(2, 0), (2, 1)]


def test_old_code_does_not_come_back_after_a_failed_write(add, tmp_path, monkeypatch):
    assert add(1) == (2, 0)
    with monkeypatch.context() as patch:
        refuse_writes(patch)
        assert add(5) == (6, 0)
    assert len(list((tmp_path / "cache").rglob("*.*"))) == 1
    assert [add(5), add(5)] == [(6, 0), (6, 1)]


def test_a_kernel_changed_by_an_import_hook_neither_reads_nor_fills_the_cache(add):
    assert [add(3, mutant="-"), add(3), add(3, mutant="*")] == [(-2, 0), (4, 0), (3, 0)]


def test_code_is_kept_apart_by_argument_types_and_bounds_checking(add, monkeypatch):
    assert [add(1), add(1, start=1j), add(1)] == [(2, 0), (1 + 1j, 0), (2, 1)]
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    assert add(1) == (2, 0)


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
    modules = compact, matrix, pairs, points, stencil
    for kernel in (value for module in modules for value in vars(module).values()):
        # A large problem has its own pairs in single precision.
        forms = {
            str(types).replace("float32", "float64") for types in getattr(kernel, "signatures", ())
        }
        assert len(forms) <= 1, kernel
