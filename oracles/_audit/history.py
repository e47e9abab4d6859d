"""The rows of `result.history`, against the observed steps."""

from collections.abc import Sequence
from typing import Any

from oracles._audit.evaluations import Evaluator
from oracles._audit.journal import Search
from oracles._finding import Finding, require


def check_history(
    history: Sequence[dict[str, Any]], searches: Sequence[Search], evaluator: Evaluator
) -> Finding:
    """A row describes a point, and all the searches since the row before."""
    if len(history) != 1 + sum(search.accepted is not None for search in searches):
        return require("counts", False, "history has the wrong number of rows")
    number, since = 0, []
    for search in searches:
        since.append(search)
        # A run may go back to an earlier point, which has its own row.
        here = _of_point(search, evaluator) if history[number]["fun"] == search.fun else {}
        wanted = [(number, name, value) for name, value in here.items()]
        if search.accepted is not None:
            number += 1
            wanted += [(number, name, value) for name, value in _of_step(since, evaluator).items()]
            wanted.append((number, "iteration", number))
            since = []
        for row, name, values in wanted:
            found = history[row].get(name)
            if found not in (values if isinstance(values, tuple) else (values,)):
                return require("counts", False, f"row {row} of history has a wrong {name}")
    return require("counts", True, "")


def _of_point(search: Search, evaluator: Evaluator) -> dict[str, Any]:
    """Differences may be refined after their row is written."""
    if not evaluator.objective.has_gradient:
        return {}
    wanted: dict[str, Any] = {"optimality": search.optimality}
    return wanted | ({"held": search.held} if search.curvature in ("lbfgs", "lanczos") else {})


def _of_step(searches: list[Search], evaluator: Evaluator) -> dict[str, Any]:
    """A tuple holds all the values that are right."""
    last, objective = searches[-1], evaluator.objective
    assert last.accepted is not None
    wanted: dict[str, Any] = {
        "fun": last.accepted.fun,
        "step_size": last.accepted.step_size,
        "trials": sum(len(search.attempts) for search in searches),
        "curvature": last.curvature,
        "rank": (last.rank, last.pairs) if last.curvature == "lbfgs" else last.rank,
    }
    if last.curvature == "lanczos" and last.residual == last.residual:
        wanted["residual"] = last.residual
    if all(search.curvature != "hessian" for search in searches):
        wanted["projection_iterations"] = sum(search.iterations for search in searches)
    if objective.has_gradient:
        wanted |= {"nfev": last.calls[0], "njev": last.calls[0 if objective.paired else 1]}
    return wanted | ({} if objective.has_matrix else {"nhev": last.calls[2]})
