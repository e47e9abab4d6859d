"""Installed away from the checkout, the package runs the main job and has its command."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pnkhb

ROOT = Path(__file__).parent.parent
SOURCES = ["pnkhb", "oracles", "validation", "pyproject.toml", "README.md", "LICENSE"]

# It imports the user's own validation.py, and so does the worker that it spawns.
PROBLEM = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from validation import centre

def fun(x):
    global found
    if found is None:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(find).result()
    return (x[0] - found) ** 2

def find():
    return centre

found = None
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "source"
    folder.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job(source, tmp_path, origin):
    pip = [sys.executable, "-m", "pip"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    if origin == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir", tmp_path / "wheels", source)
        (package,) = (tmp_path / "wheels").glob("pnkhb-*.whl")
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
            run(*git, *arguments, cwd=source)
        package = f"git+{source.as_uri()}"
    site = tmp_path / "site"
    run(*pip, "install", *offline, "--no-compile", "--target", site, package)
    shutil.rmtree(source)

    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import validation; print(validation.__file__)", **away)
    assert Path(where.strip()).is_relative_to(site)
    assert (site / f"pnkhb-{pnkhb.__version__}.dist-info").is_dir()
    command = [sys.executable, "-m", "validation"]
    if origin == "wheel":
        command = [shutil.which("pnkhb", path=site / "bin")]
        for name, text in {"validation.py": "centre = 3", "fit.py": PROBLEM, "x": "3.0"}.items():
            (tmp_path / name).write_text(text)
        assert "Verdict: PASS" in run(*command, "solution", "fit.py", "x", **away)
    run(*command, "--features", "30", "--maxiter", "2", **away)
    assert list((tmp_path / "pnkhb-output").glob("*.html"))
    data = {path.relative_to(ROOT) for path in (ROOT / "validation").rglob("*.*")}
    assert not [path for path in data if path.suffix != ".pyc" and not (site / path).exists()]
