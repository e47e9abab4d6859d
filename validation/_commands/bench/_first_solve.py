"""What a fresh process runs in the `startup` suite. It prints its times as one line of JSON.

It is run by its path, since importing the package around it would load what it is to time.
"""

import importlib
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

_SIZE = 10


def _main(case: str, root: str) -> None:
    sys.path[0] = root
    import numpy as np
    from scipy import optimize

    times: dict[str, Any] = {"scipy": time.process_time()}
    method: Any = "L-BFGS-B"
    start = time.process_time()
    if case != "lbfgsb":
        method = importlib.import_module("pnkhb").minimize
    times["import"] = time.process_time() - start
    times["kernels_at_import"] = _kernels()
    cases: dict[str, dict[str, Any]] = {
        "paper": {"hessp": optimize.rosen_hess_prod, "options": {"preset": "paper"}},
        "hess": {"hess": optimize.rosen_hess},
    }
    for turn in "first", "second":
        start = time.process_time()
        result = optimize.minimize(
            optimize.rosen,
            np.zeros(_SIZE),
            jac=optimize.rosen_der,
            bounds=[(-2, 0.8)] * _SIZE,
            method=method,
            **cases.get(case, {}),
        )
        times[turn] = time.process_time() - start
    print(json.dumps(times | {"kernels": _kernels(), "success": bool(result.success)}))


def _kernels() -> int:
    """Numba writes one such file for each kernel and signature."""
    return len(list(Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nbc")))


if __name__ == "__main__":
    _main(*sys.argv[1:])
