"""The stored verdicts of a measurement, and their summary."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from validation._commands.mutate.trial import Verdict
from validation._output import store
from validation._output.errors import UsageError
from validation._output.markdown import markdown_table

Verdicts = dict[str, Verdict]
"""By mutant, in the order of the draw."""

_FORMAT, _VERSION = "pnkhb-mutants", 1
_VERDICT = {
    **dict.fromkeys(["file", "scope", "kind", "diff", "code", "outcome"], str),
    **dict.fromkeys(["detail?", "audit?", "audit_detail?", "regress?", "regress_detail?"], str),
    **{"line": int, "seconds": float, "changed?": [str]},
}
_OUTCOMES = {
    "changed": "changed a result",
    "same": "changed nothing",
    "inner": "changed only the inner work of a step",
    "crash": "only raised or crashed",
    "hang": "hung",
}


def load(path: Path, seed: int) -> Verdicts:
    document = store.read(path, _FORMAT, _VERSION, shape={"seed": int, "mutants": {str: _VERDICT}})
    if document["seed"] != seed:
        raise UsageError(f"{path} was drawn with --seed {document['seed']}, not {seed}")
    return document["mutants"]


def save(path: Path, seed: int, verdicts: Verdicts) -> None:
    store.write(path, _FORMAT, _VERSION, {"seed": seed, "mutants": verdicts})


def survived(verdict: Verdict) -> bool:
    return verdict["outcome"] == "changed" and not (
        verdict.get("audit") == verdict.get("regress") == "caught"
    )


def progress_line(identity: str, verdict: Verdict) -> str:
    judged = [f"{judge} {verdict[judge]}" for judge in ("audit", "regress") if judge in verdict]
    place = f"{verdict['file']}:{verdict['line']}"
    return f"{identity}  {place:42} {', '.join([verdict['outcome'], *judged])}"


def summary(verdicts: Verdicts, code: str) -> Iterator[str]:
    """Each survivor, and then the figures. `code` is the digest of the present source."""
    for identity, verdict in sorted(verdicts.items(), key=lambda v: (v[1]["file"], v[1]["line"])):
        if survived(verdict):
            yield from _survivor(identity, verdict)
    changed = [verdict for verdict in verdicts.values() if verdict["outcome"] == "changed"]
    if changed:
        yield _table(changed, "part", lambda verdict: verdict["file"].split("/")[1]) + "\n"
        yield _table(changed, "mistake", lambda verdict: verdict["kind"]) + "\n"
    outcomes = Counter(verdict["outcome"] for verdict in verdicts.values())
    counts = ", ".join(f"{outcomes[key]} {words}" for key, words in _OUTCOMES.items())
    minutes = sum(verdict["seconds"] for verdict in verdicts.values()) / 60
    yield f"{len(verdicts)} mutants in {minutes:.1f} processor minutes: {counts}."
    for name, judges in _JUDGES.items() if changed else ():
        caught = _count(changed, judges, "caught")
        upset = _count(changed, judges, "caught", "upset") - caught
        more = f", and was inconclusive, raised or hung on {upset} more" if upset else ""
        yield f"{name} caught {caught} of {len(changed)} ({caught / len(changed):.1%}){more}."
    if stale := sum(verdict["code"] != code for verdict in verdicts.values()):
        yield f"{stale} of these verdicts are on source that has changed; --fresh redoes them."


_JUDGES = {
    "The audit": ["audit"],
    "regress": ["regress"],
    "The audit with regress": ["audit", "regress"],
}


def _count(changed: list[Verdict], judges: list[str], *answers: str) -> int:
    return sum(any(verdict.get(judge) in answers for judge in judges) for verdict in changed)


def _table(changed: list[Verdict], title: str, group_of: Callable[[Verdict], str]) -> str:
    rows = []
    for name in sorted(set(map(group_of, changed))):
        group = [verdict for verdict in changed if group_of(verdict) == name]
        caught = [_count(group, judges, "caught") for judges in _JUDGES.values()]
        rows.append([name, *map(str, [len(group), *caught])])
    return markdown_table([title, "changed a result", "audit", "regress", "either"], rows)


def _survivor(identity: str, verdict: Verdict) -> Iterator[str]:
    yield f"{progress_line(identity, verdict)}  {verdict['scope']}"
    yield from (f"    {line}" for line in verdict["diff"].splitlines())
    yield f"    Runs changed: {len(verdict.get('changed', []))}, first {verdict.get('detail')}"
    for judge in "audit", "regress":
        if verdict.get(judge) == "upset":
            yield f"    {judge}: {verdict.get(f'{judge}_detail')}"
    yield ""
