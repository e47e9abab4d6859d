"""A pytest plugin that runs a library's tests with one solver, and records each test and call.

It measures around SciPy's own entry to L-BFGS-B, so both solvers are timed by the same code.
"""

import contextlib
import functools
import hashlib
import importlib.util
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from scipy.optimize import _lbfgsb_py, _minimize, minimize, rosen, rosen_der

_FTOL = 1e7 * float(np.finfo(float).eps)
"""L-BFGS-B's default."""


def pytest_addoption(parser: Any) -> None:
    parser.addoption("--clients-job", type=Path, help="a JSON file: solver, tests, record")


def pytest_configure(config: Any) -> None:
    job = json.loads(config.getoption("clients_job").read_text(encoding="utf-8"))
    config.pluginmanager.register(_Recorder(**job))


class _FirstValue:
    """The objective, with the first value that it gave, which tells one problem from another."""

    def __init__(self, fun: Any) -> None:
        self._fun, self.first = fun, ""

    def __call__(self, *args: Any) -> Any:
        value = self._fun(*args)
        if not self.first:
            self.first = repr(value[0] if isinstance(value, tuple | list) else value)
        return value


class _Recorder:
    def __init__(self, solver: str, tests: list[str] | None, record: str) -> None:
        self._solver, self._chosen, self._record = solver, tests, Path(record)
        self._exits = contextlib.ExitStack()
        self._tests: dict[str, str] = {}
        self._calls: list[dict[str, Any]] = []
        self._place = ""
        """The test that is running, or the class or file that is being set up."""
        self._callers: set[str] = set()

    def pytest_sessionstart(self) -> None:
        if self._solver == "pnkhb":
            from pnkhb import compat

            self._exits.enter_context(compat.patched())
        # joblib's worker processes would be outside the block, and a test would mix two solvers.
        if importlib.util.find_spec("joblib"):
            from joblib import parallel_backend

            self._exits.enter_context(parallel_backend("threading", n_jobs=1))
        # Loading the compiled kernels is paid once in a process, and is no part of any one call.
        for jac in (rosen_der, None):
            for bounds in (None, [(-1, 0.5)] * 8):
                minimize(rosen, np.zeros(8), jac=jac, bounds=bounds, method="L-BFGS-B")
        timed = self._timed(_lbfgsb_py._minimize_lbfgsb)
        _lbfgsb_py._minimize_lbfgsb = _minimize._minimize_lbfgsb = timed

    def pytest_collectstart(self, collector: Any) -> None:
        self._enter(collector.nodeid)

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        if self._chosen is not None:
            chosen = set(self._chosen)
            items[:] = [item for item in items if item.nodeid in chosen]

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            self._tests[report.nodeid] = _cause(report)
            self._callers.add(report.nodeid)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self, item: Any) -> Iterator[None]:
        self._enter(item.parent.nodeid)
        yield
        self._enter(item.nodeid)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if self._tests.get(report.nodeid, "passed") == "passed":
            self._tests[report.nodeid] = _cause(report) if report.failed else report.outcome

    def pytest_sessionfinish(self) -> None:
        self._exits.close()
        # A test reaches the solver itself, or through the set-up of its class or file.
        tests = {
            name: outcome
            for name, outcome in self._tests.items()
            if self._chosen is not None
            or {name, name.partition("::")[0], name.partition("[")[0].rpartition("::")[0]}
            & self._callers
        }
        content = {"ran": len(self._tests), "tests": tests, "calls": self._calls}
        self._record.write_text(json.dumps(content), encoding="utf-8")

    def _enter(self, place: str) -> None:
        self._place = place
        # Tests that draw from the global generator then give both solvers the same problem.
        np.random.seed(0)  # noqa: NPY002

    def _timed(self, solve: Any) -> Any:
        @functools.wraps(solve)
        def timed(
            fun: Any, x0: Any, args: Any = (), jac: Any = None, *rest: Any, **options: Any
        ) -> Any:
            self._callers.add(self._place)
            if type(fun).__name__ == "MemoizeJac":
                watched = fun.fun = _FirstValue(fun.fun)
            else:
                watched = fun = _FirstValue(fun)
            start_bytes, start = np.asarray(x0).tobytes(), time.thread_time()
            result = solve(fun, x0, args, jac, *rest, **options)
            seconds = time.thread_time() - start
            call = {
                "test": self._place,
                "problem": hashlib.sha256(start_bytes + watched.first.encode()).hexdigest()[:16],
                "solver": "pnkhb" if "pnkhb_status" in result else "lbfgsb",
                "size": len(result.x),
                "gradient": callable(jac),
                "ftol": float(options.get("ftol", _FTOL)),
                "gtol": float(options.get("gtol", 1e-5)),
                "fun": float(np.real(result.fun)),
                "nfev": int(result.nfev),
                "status": int(result.status),
                "seconds": seconds,
            }
            self._calls.append(call)
            return result

        return timed


def _cause(report: Any) -> str:
    crash = getattr(report.longrepr, "reprcrash", None)
    text = crash.message if crash else str(report.longrepr).strip().splitlines()[-1]
    return "failed: " + " ".join(text.split())[:300]
