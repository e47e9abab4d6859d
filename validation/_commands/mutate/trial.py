"""One mutant's trial: whether it changes a result, and whether the audit and `regress` notice."""

import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

import oracles
from validation._commands.mutate.forked import Tell, allow, forked
from validation._commands.mutate.mutations import Mutant
from validation._commands.mutate.snapshot import Snapshot
from validation._commands.regress.comparison import compare, differences
from validation._commands.regress.jitter import Jitter
from validation._commands.regress.record import Record
from validation._commands.regress.rounding import Case, with_rounding
from validation._commands.regress.variety import Small
from validation._output.errors import UsageError

Verdict = dict[str, Any]
_Value = TypeVar("_Value")
_IMPORT_SECONDS, _LEAST_SECONDS, _SLOWER = 10, 2, 30
"""A run hangs if it takes the least time plus this many times what it takes unchanged."""
_INNER = ("projection_iterations", "residual")
"""These describe a step's inner work. So does the gap, unless the run asks for Algorithm 1: a
fallback that comes to the same point changes no result, but that algorithm's iterates are one."""


class _Caught(BaseException):
    """Ends an audit at its first failed check."""


class Court:
    """The unchanged solver's runs, audits and baseline, against which each mutant is tried.

    Making them also warms this process: every fork starts with the kernels and libraries loaded.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        runs: Mapping[str, Small],
        suite: Mapping[str, Case],
        packaged: Mapping[str, Record],
    ) -> None:
        self._snapshot, self._runs, self._suite = snapshot, runs, suite
        self._seconds: dict[tuple[str, str], float] = {}
        self._records, self._baseline = {}, {}
        self._inner = {name: _inner_keys(run) for name, run in runs.items()}
        self.excused: dict[str, set[str]] = {}
        """The checks that do not pass on the unchanged solver, and so catch nothing in that run."""
        for name, run in runs.items():
            self._records[name] = with_rounding(run.measure(), run)
            self._timed("run", name, run.measure)
            report = self._timed("audit", name, partial(_audit, run, False))
            self.excused[name] = {finding.check for finding in report.problems}
        for name, case in suite.items():
            found = self._timed("regress", name, case.measure)
            holds = "rounding" in packaged.get(name, {}) and not compare(packaged[name], found)
            self._baseline[name] = packaged[name] if holds else with_rounding(found, case)
        control = {"changed": list(runs)[:3]}
        for stage, expected in (
            (self._run, "same"),
            (self._check, "missed"),
            (self._regress, "missed"),
        ):
            told, death = forked(partial(self._stages, None, [stage], control))
            if death or expected not in told.values():
                raise UsageError(f"the unchanged solver does not pass as a mutant: {death or told}")

    @cached_property
    def executed(self) -> set[tuple[str, int]]:
        """The files and lines that the runs execute, kernels included."""
        told, death = forked(self._trace)
        if death:
            raise UsageError(f"cannot trace the solver with its kernels interpreted: {death}")
        return told["lines"]

    def judge(self, mutant: Mutant) -> Verdict:
        """A stage that dies is noted, and the later ones go on in a new process."""
        verdict: Verdict = {}
        stages = [self._run, self._check, self._regress]
        while stages:
            told, death = forked(partial(self._stages, mutant, stages, verdict))
            stage = told.pop("stage", 0)
            where = told.pop("where", "import")
            verdict |= told
            if death is None:
                break
            if stages[stage] != self._run:
                judge = "audit" if stages[stage] == self._check else "regress"
                verdict |= {judge: "upset", f"{judge}_detail": f"{where}: {death}"}
            elif verdict.get("outcome") != "changed":
                return {
                    "outcome": "hang" if death == "hang" else "crash",
                    "detail": f"{where}: {death}",
                }
            stages = stages[stage + 1 :]
        return verdict

    def _stages(self, mutant: Mutant | None, stages: list[Any], known: Verdict, tell: Tell) -> None:
        verdict = dict(known)

        def note(**fields: Any) -> None:
            verdict.update(fields)
            tell(**fields)

        allow(_IMPORT_SECONDS)
        self._snapshot.import_again(mutant)
        np.seterr(all="ignore")
        for index, stage in enumerate(stages):
            note(stage=index)
            stage(verdict, note)
            if verdict.get("outcome") != "changed":
                return

    def _run(self, verdict: Verdict, note: Tell) -> None:
        """A mutant changes a result if any run returns another, even if other runs raise."""
        changed: list[str] = []
        note(outcome="same", changed=changed)
        for name, unlimited in self._runs.items():
            run = _Limited(unlimited, partial(self._begin, "run", name, note))
            stored, outer = self._records[name], partial(_outer, inner=self._inner[name])
            try:
                found = run.measure()
                moved = compare(outer(stored), outer(found))
                if moved and not changed:
                    moved = differences(outer(stored), outer(found), replace(run, view=outer))
            except Exception as error:
                if not changed and verdict["outcome"] != "crash":
                    note(outcome="crash", detail=f"{name}: {_cause(error)}")
                continue
            if moved:
                changed.append(name)
                note(outcome="changed", changed=changed)
                if len(changed) == 1:
                    note(detail=f"{name}: {moved[0]}")
            elif verdict["outcome"] == "same" and (inner := compare(stored, found)):
                note(outcome="inner", detail=f"{name}: {inner[0]}")

    def _check(self, verdict: Verdict, note: Tell) -> None:
        """Audit the runs that changed, until a check fails."""
        allow(_IMPORT_SECONDS)
        self._snapshot.import_oracles_again()
        note(audit="missed")
        for name in verdict["changed"]:
            self._begin("audit", name, note)

            def stop_at_failure(_: object, findings: Any, name: str = name) -> None:
                for finding in findings:
                    if not finding and finding.check not in self.excused[name]:
                        if finding.verdict is oracles.Verdict.FAIL:
                            raise _Caught(finding.check)
                        note(audit="upset", audit_detail=f"{name}: {finding.check} is inconclusive")

            try:
                stop_at_failure(None, _audit(self._runs[name], stop_at_failure).findings)
            except _Caught as check:
                return note(audit="caught", audit_detail=f"{name}: {check}")
            except Exception as error:
                note(audit="upset", audit_detail=f"{name}: {_cause(error)}")
        return None

    def _regress(self, verdict: Verdict, note: Tell) -> None:
        note(regress="missed")
        for name, unlimited in self._suite.items():
            case = _Limited(unlimited, partial(self._begin, "regress", name, note))
            try:
                if moved := differences(self._baseline[name], case.measure(), case):
                    return note(regress="caught", regress_detail=f"{name}: {moved[0]}")
            except Exception as error:
                note(regress="upset", regress_detail=f"{name}: {_cause(error)}")
        return None

    def _trace(self, tell: Tell) -> None:
        files = {str(path): file for file, path in self._snapshot.paths.items()}
        files = {path: file for path, file in files.items() if file.startswith("pnkhb/")}
        lines: dict[str, set[int]] = {path: set() for path in files}

        def on_call(frame: Any, *_: object) -> Any:
            if (seen := lines.get(frame.f_code.co_filename)) is None:
                return None

            def on_line(frame: Any, _: str, __: object) -> Any:
                seen.add(frame.f_lineno)
                return on_line

            return on_line

        self._snapshot.import_again(None, interpreted=True)
        sys.settrace(on_call)
        for run in self._runs.values():
            run.measure()
        sys.settrace(None)
        tell(lines={(files[path], line) for path, seen in lines.items() for line in seen})

    def _timed(self, stage: str, name: str, work: Callable[[], _Value]) -> _Value:
        start = time.process_time()
        value = work()
        self._seconds[stage, name] = time.process_time() - start
        return value

    def _begin(self, stage: str, name: str, note: Tell) -> None:
        note(where=name)
        allow(_LEAST_SECONDS + _SLOWER * self._seconds[stage, name])


@dataclass(frozen=True)
class _Limited:
    """A case that gets its time afresh for each repeat."""

    case: Case
    begin: Callable[[], None]
    view: Callable[[Record], Record] = lambda record: record

    def measure(self, jitter: Jitter | None = None) -> Record:
        self.begin()
        return self.view(self.case.measure(jitter))


def _inner_keys(run: Small) -> tuple[str, ...]:
    options = run.arguments()
    default = "ipm" if options.get("preset") == "paper" else "auto"
    return _INNER if options.get("projection", default) == "ipm" else (*_INNER, "gap")


def _outer(record: Record, inner: tuple[str, ...]) -> Record:
    outer = record.copy()
    outer["counts"] = {key: n for key, n in record["counts"].items() if key not in inner}
    outer["history"] = {key: row for key, row in record["history"].items() if key not in inner}
    return outer


def _audit(run: Small, progress: Any) -> Any:
    return oracles.audit(**run.arguments(), referee="certificate", progress=progress)


def _cause(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:160]
