"""What a fresh process runs in the `startup` suite. It prints its record as one line of JSON.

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


def _main(name: str, case: str, root: str) -> None:
    sys.path[0] = root
    import numpy as np
    from scipy import optimize

    library, x0, start = importlib.import_module(name), np.zeros(_SIZE), time.process_time()
    if case == "fit":
        result = library.least_squares(
            lambda x: np.append(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]), x0, bounds=(-2, 0.8)
        )
    else:
        given: dict[str, Any] = {"jac": optimize.rosen_der, "bounds": [(-2, 0.8)] * _SIZE}
        if case == "hess" and library is not optimize:
            given["hess"] = optimize.rosen_hess
        result = library.minimize(optimize.rosen, x0, **given)
    end = time.process_time()
    # Numba writes one such file for each kernel and signature.
    kernels = len(list(Path(os.environ["NUMBA_CACHE_DIR"]).rglob("*.nbc")))
    ending = {"outcome": "solved" if result.success else "stopped", "n": _SIZE, "kernels": kernels}
    print(json.dumps(ending | {"time": end, "first": end - start}))


if __name__ == "__main__":
    _main(*sys.argv[1:])
