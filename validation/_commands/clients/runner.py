"""One run of one library's tests, in a process of its own."""

import importlib.metadata
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from validation._commands.clients.suites import SUITES
from validation._output.errors import UsageError

_ENVIRONMENT = {
    # Idle BLAS threads spin, and would be counted as the solver's CPU time.
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "SKLEARN_SKIP_NETWORK_TESTS": "1",
    "MPLBACKEND": "agg",
    # Some tests are parametrised over sets, and both runs must give them the same names.
    "PYTHONHASHSEED": "0",
    "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    "PYTEST_ADDOPTS": "",
}


def locate(package: str) -> Path:
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise UsageError(f'{package} is needed here; run pip install ".[clients]" in a clone')
    return Path(spec.origin).parent


def versions(library: str) -> dict[str, str]:
    """What a stored run with L-BFGS-B depends on."""
    return {name: importlib.metadata.version(name) for name in ("numpy", "scipy", library)}


def run_tests(
    library: str, solver: str, *, quick: bool, keyword: str, tests: list[str] | None = None
) -> dict[str, Any]:
    """The outcome of each test that reaches the solver, and the measures of each call.

    `tests` limits the run to those that an earlier run found to reach it.
    """
    suite = SUITES[library]
    names, chosen = suite.quick if quick else (suite.files, "")
    package = locate(suite.package)
    files = [str(package / name) for name in names if (package / name).exists()]
    if not files:
        raise UsageError(f"this install of {library} has no tests in {package}; use its PyPI wheel")
    keywords = " and ".join(f"({words})" for words in (chosen, keyword) if words)
    paths = [str(Path(__file__).parents[3]), os.environ.get("PYTHONPATH", "")]
    with tempfile.TemporaryDirectory() as name:
        job, record, settings = (Path(name, file) for file in ("job", "record", "pytest.ini"))
        order = {"solver": solver, "tests": tests, "record": str(record)}
        job.write_text(json.dumps(order), encoding="utf-8")
        settings.write_text("[pytest]\n", encoding="utf-8")
        command = [
            *(sys.executable, "-m", "pytest", *files, "-k", keywords, f"--clients-job={job}"),
            *("-p", f"{__package__}.plugin", "-p", "no:cacheprovider", "-c", str(settings)),
            *(f"--rootdir={package.parent}", f"--confcutdir={package}"),
            *("-q", "--tb=line", "--disable-warnings", "--continue-on-collection-errors"),
        ]
        environment = (
            os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
        )
        done = subprocess.run(
            command, cwd=name, env=environment, capture_output=True, text=True, errors="replace"
        )
        # pytest's statuses for: all passed, some failed, none chosen.
        if done.returncode not in (0, 1, 5) or not record.exists():
            ending = "\n".join((done.stdout + done.stderr).strip().splitlines()[-8:])
            raise UsageError(f"pytest could not run {library}'s tests with {solver}:\n{ending}")
        return dict(json.loads(record.read_text(encoding="utf-8")))
