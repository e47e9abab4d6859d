"""Races to a relative gap on problems that have their Hessian as a sparse matrix."""

import importlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from validation import problems
from validation._commands.bench import _newton_peers, _quadratic_peers, _reference, _solvers, _tao
from validation._commands.bench._comparison import capped, ratio, solved
from validation._commands.bench._large import GAP
from validation._commands.bench._report import MISSING, Part, Table, number
from validation._commands.bench._results import Record, Results
from validation._commands.bench._solvers import SOLVERS, label, race
from validation._commands.bench._sparse_problems import (
    CUTEST,
    AssembledBearing,
    AssembledTorsion,
    CutestQuadratic,
    Shuffled,
)
from validation._commands.bench._suite import Suite

_Entry = tuple[Callable[..., Any], dict[str, int], dict[str, int]]
_STIFF: dict[str, _Entry] = {
    "composite": (problems.Composite, {"side": 316}, {"side": 30}),
    "plate": (problems.Plate, {"side": 316}, {"side": 30}),
    "smoother": (problems.Smoother, {"size": 100_000}, {"size": 1000}),
    "phase-field": (problems.PhaseField, {"side": 316}, {"side": 30}),
}
_PROBLEMS: dict[str, _Entry] = {
    **_STIFF,
    **{
        f"{name}-shuffled": (partial(Shuffled, build), full, small)
        for name, (build, full, small) in _STIFF.items()
    },
    **{
        f"{name}-mesh": (partial(build, mesh=True), full, small)
        for name, (build, full, small) in _STIFF.items()
        if "side" in full
    },
    "composite-3d": (partial(problems.Composite, dimensions=3), {"side": 46}, {"side": 10}),
    "surface": (problems.MinimalSurface, {"side": 316}, {"side": 30}),
    "torsion": (AssembledTorsion, {"side": 300}, {"side": 30}),
    "bearing": (AssembledBearing, {"side": 300}, {"side": 30}),
    **{name: (partial(CutestQuadratic, name), {"side": 100}, {"side": 10}) for name in CUTEST},
}
"""Each problem's class, with its full size and its small one."""
_NOT_QUADRATIC = ("phase-field", "surface")

_QUADRATIC_PEERS = {
    "piqp": ("PIQP", _quadratic_peers.piqp),
    "clarabel": ("Clarabel", _quadratic_peers.clarabel),
}
_NEWTON_PEERS: dict[str, tuple[str, Callable[..., Any]]] = {
    "ipopt": ("Ipopt", _newton_peers.ipopt),
    "tron": ("TAO TRON", partial(_newton_peers.tao, "tron", "icc")),
    "tron-mumps": ("TAO TRON, MUMPS", partial(_newton_peers.tao, "tron", "cholesky")),
    "bntr": ("TAO BNTR", partial(_newton_peers.tao, "bntr", "icc")),
    "bntr-mumps": ("TAO BNTR, MUMPS", partial(_newton_peers.tao, "bntr", "cholesky")),
}
_SECOND_ORDER = (*_QUADRATIC_PEERS, *_NEWTON_PEERS)
SOLVERS.update(_NEWTON_PEERS)
SOLVERS["pnkhb-hessian"] = ("pnkhb, forced", partial(SOLVERS["pnkhb"][1], curvature="hessian"))


class Sparse(Suite):
    summary = "time to a relative gap of 1e-6 where the Hessian is a sparse matrix"
    solvers = ("pnkhb", "pnkhb-gradient", "lbfgsb", "piqp", "ipopt", "tron", "bntr")
    other_solvers = ("pnkhb-hessian", "clarabel", "tron-mumps", "bntr-mumps")
    fields = ("n", "optimum", "gap")

    def problems(self) -> list[str]:
        return list(_PROBLEMS)

    def applies(self, problem: str, solver: str) -> bool:
        return not (solver in _QUADRATIC_PEERS and problem.startswith(_NOT_QUADRATIC))

    def absent(self, solver: str) -> str:
        if solver in _QUADRATIC_PEERS:
            return _missing(solver, 'run pip install ".[bench]"') or _quadratic_peers.absent()
        if solver == "ipopt":
            return _missing("cyipopt", "install cyipopt from conda-forge")
        return _tao.absent() if solver in _NEWTON_PEERS else _solvers.absent(solver)

    def warm(self, solver: str) -> None:
        if solver in SOLVERS:
            _warm_up(solver)

    def prepare(self, problem: str) -> Callable[..., Record]:
        build, full, small = _PROBLEMS[problem]
        built = build(**(small if self.small else full))
        # L-BFGS-B cannot finish the non-convex problem, so it only polishes our answer there too.
        known = _reference.reference(self.folder, problem, built, convex=True)
        allowed = GAP * (known["start"] - known["optimum"])
        target = known["optimum"] + allowed

        def measure(solver: str) -> Record:
            cap = self.cap(solver)
            if solver in _QUADRATIC_PEERS:
                method = _QUADRATIC_PEERS[solver][1]
                record = _quadratic_peers.measure(method, built, target, allowed, cap)
            else:
                record = race(built, solver, lambda x, value, _: value <= target, max_time=cap)[0]
            lowest = min(record["fun"], known["start"])
            return record | {"optimum": known["optimum"], "gap": _reference.gap(known, lowest)}

        return measure

    def current(self, results: Results) -> Results:
        return _reference.current(self.folder, results)

    def report(self, results: Results) -> list[Part]:
        names, known = self.measured(results), _reference.stored(self.folder)
        times = [
            [name, f"{known[name]['n']:,}", *(_time(runs.get(name)) for runs in results.values())]
            for name in names
        ]
        return [
            Table(
                f"CPU seconds to a relative gap of {GAP:.0e}. A run that did not get there shows "
                "what it spent and the gap that it reached.",
                ["Problem", "n", *map(_label, results)],
                times,
            ),
            Table(
                "Their time over that of pnkhb with the Hessian; ≥ marks a capped run of theirs.",
                ["Problem", "L-BFGS-B", "pnkhb, gradients only", "Best second-order peer", "Which"],
                [_ratios(results, name) for name in names],
            ),
            Table(
                "With gradients only, where pnkhb has to find the Hessian.",
                ["Problem", "pnkhb's gradients", "L-BFGS-B's", "Its time over pnkhb's"],
                [_gradients_only(results, name) for name in names],
            ),
        ]


def _label(solver: str) -> str:
    return _QUADRATIC_PEERS[solver][0] if solver in _QUADRATIC_PEERS else label(solver)


def _time(run: Record | None) -> str:
    if run is None:
        return MISSING
    seconds = number(run["time"])
    return seconds if solved(run) else f"{seconds}, {run['outcome']} at {run['gap']:.0e}"


def _ratios(results: Results, name: str) -> list[str]:
    runs = {solver: own[name] for solver, own in results.items() if name in own}
    # A capped peer might have finished just after its cap, so it too can be the best.
    peers = [
        key for key in _SECOND_ORDER if key in runs and (solved(runs[key]) or capped(runs[key]))
    ]
    best = min(peers, key=lambda key: runs[key]["time"], default="")
    cells = [
        ratio(runs.get(key), runs.get("pnkhb"), "time")
        for key in ("lbfgsb", "pnkhb-gradient", best)
    ]
    return [name, *cells, _label(best) if best else MISSING]


def _gradients_only(results: Results, name: str) -> list[str]:
    ours, theirs = (results.get(key, {}).get(name) for key in ("pnkhb-gradient", "lbfgsb"))
    counts = [
        MISSING if run is None else f"{'' if solved(run) else '> '}{run['evaluations']:,}"
        for run in (ours, theirs)
    ]
    return [name, *counts, ratio(theirs, ours, "time")]


def _missing(module: str, advice: str) -> str:
    try:
        importlib.import_module(module)
    except ImportError as error:
        return f"{error}; {advice}"
    return ""


@cache
def _warm_up(solver: str) -> None:
    """The grid is wide enough to load the sparse factorisation, and stiff enough to call for it."""
    for problem in problems.Composite(side=40), AssembledTorsion(side=48):
        race(problem, solver, lambda *_: False, max_time=1.0, max_evaluations=300)
