"""A suite's folder: one file for each solver, with one record a problem, and the references."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from validation._commands.bench._comparison import Column, Results
from validation._commands.bench._suite import Solver, Suite
from validation._output import store
from validation._output.shapes import Filled, drawing_from, require_shape
from validation._runner import Record

REFERENCE, VARIANT = "reference", "pnkhb-variant-"
_FORMAT, _VERSION = "pnkhb-bench", 2
_RUN = {
    **dict.fromkeys(("outcome", "date", "machine"), Filled(str)),
    **{"time": float, "cap": float, "n?": int, "rounds?": [float]},
}
_DESCENT = {"solver": Filled(str), "polish": bool, "fun": float, "outcome": Filled(str)}
_KNOWN = {"n": int, "start": float, "slope": float, "optimum": float, "runs": Filled([_DESCENT])}


def _documents(path: Path) -> dict[str, dict[str, Any]]:
    return {
        file.stem: store.read(file, _FORMAT, _VERSION, shape={"records": {str: {}}})
        for file in sorted(path.glob("*.json"))
    }


def as_stored(path: Path) -> Results:
    """Every record in a folder, whatever suite wrote it."""
    return {name: Column(name, document["records"]) for name, document in _documents(path).items()}


class Folder:
    def __init__(self, path: Path, suite: Suite) -> None:
        self.path, self._suite = path, suite
        documents = _documents(path)
        self._files = {name: document["records"] for name, document in documents.items()}
        self._split: tuple[str, ...] = ()
        """The files that one of version 1 has become, which must be written together."""
        if documents.get("pnkhb", {}).get("version") == 1:
            with drawing_from(path):
                self._split_version_1()
        for name, records in self._files.items():
            shape: Any = _KNOWN if name == REFERENCE else _RUN | dict(suite.fields)
            require_shape(self._file(name), {"records": records}, {"records": {str: shape}})

    def get(self, file: str, problem: str) -> Record | None:
        """A record, unless a change of the problem's reference has made it void."""
        record = self._files.get(file, {}).get(problem)
        if record and self._suite.referenced and file != REFERENCE:
            known = self.get(REFERENCE, problem)
            return record if known and known["optimum"] == record["optimum"] else None
        return record

    def save(self, file: str, problem: str, record: Record) -> None:
        self._files.setdefault(file, {})[problem] = record
        for name in {file, *self._split}:
            store.write(self._file(name), _FORMAT, _VERSION, {"records": self._files[name]})
        self._split = ()

    def results(self, solvers: Mapping[str, Solver], problems: Sequence[str]) -> Results:
        """Those given, in order, and then any others that are stored, except variants."""
        others = [name for name in self._files if name != REFERENCE and VARIANT not in name]
        results = {}
        for name in dict.fromkeys([*solvers, *others]):
            listed = dict.fromkeys([*problems, *self._files.get(name, {})])
            if runs := {problem: run for problem in listed if (run := self.get(name, problem))}:
                results[name] = Column(solvers[name].label if name in solvers else name, runs)
        return results

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.json"

    def _split_version_1(self) -> None:
        """There, a record of `evaluation` or of `startup` also held L-BFGS-B's figures."""
        ours, theirs = self._files["pnkhb"], {}
        for name, run in list(ours.items()):
            if "peer_overhead" in run:
                run["outcome"] = "solved"
                theirs[name] = run | {
                    key: run[f"peer_{key}"] for key in ("overhead", "evaluations")
                }
            elif "peer" in run:
                ours[name], ours[f"{name}-cached"] = run | run["cold"], run | run["warm"]
                theirs[name] = theirs[f"{name}-cached"] = run | run["peer"]
        if theirs:
            peer = "lbfgsb" if "lbfgsb" in self._suite.solvers else "scipy"
            self._files[peer], self._split = theirs, ("pnkhb", peer)
