"""Mutants are small valid programs, each gets the verdict that it deserves, and none escapes."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pnkhb
from validation.__main__ import _main
from validation._commands.mutate.mutations import mutants_of

SOURCE = '''\
"""μ + 1 is no code."""
LIMIT = 2.0
def step(x: tuple[int, 3], lower):
    if not x:
        raise ValueError(1 + 2)
    μ = (x +
         1) * lower
    x[0] = abs(μ) < LIMIT
    return μ
'''


def test_each_kind_of_mistake_is_made_in_code_alone():
    diffs = {mutant.diff.splitlines()[-1] for mutant in mutants_of("", SOURCE)}
    assert diffs >= {
        "+ LIMIT = 4.0",
        "+ if x:",
        "+ μ = (x - 1) * lower",
        "+ 1) * upper",
        "+ x[0] = μ < LIMIT",
        "+ x[0] = abs(μ) >= LIMIT",
        "+ pass",
    }
    assert not [diff for diff in diffs if "def " in diff or "raise" in diff or "code" in diff]


def test_a_mutant_is_a_different_program_whose_other_lines_stay_in_place():
    for mutant in mutants_of("", SOURCE):
        assert ast.dump(ast.parse(mutant.source)) != ast.dump(ast.parse(SOURCE))
        assert mutant.source.splitlines()[8] == "    return μ"


def test_a_mutant_keeps_its_identity_when_other_lines_change():
    before = [mutant.id for mutant in mutants_of("", SOURCE)]
    assert len(set(before)) == len(before)
    assert set(before) < {mutant.id for mutant in mutants_of("", "OTHER = 1 + 2\n" + SOURCE)}


# The driver forks, so it gets a process without the threads of other tests. Its mutants are whole
# statements added to the package's last line, so that they outlive changes to the solver.
DRIVER = """
import json, sys
from types import SimpleNamespace as Mutant
from validation.__main__ import _main
from validation._commands import mutate
from validation._commands.mutate import trial

mutate.RUNS = {name: mutate.RUNS[name] for name in ["pairs, valley", "paper"]}
mutate.SUITE = {name: mutate.SUITE[name] for name in ["small: pairs, valley"]}
trial._LEAST_SECONDS, trial._SLOWER = 0.5, 3
snapshot = mutate.Snapshot()
court = trial.Court(snapshot, mutate.RUNS, mutate.SUITE, {})
verdicts = {}
for name, body in json.loads(sys.argv[1]).items():
    source = snapshot.sources["pnkhb/__init__.py"] + (
        f"\\nimport ctypes, itertools\\nreal = minimize\\ndef minimize(fun, x0, **k):\\n {body}"
    )
    verdicts[name] = court.judge(Mutant(file="pnkhb/__init__.py", source=source))
print(json.dumps(verdicts))
for flags in ["--count", "1"], ["--count", "2"], ["--survivors"]:
    print("=====")
    assert _main(["mutate", "--files", "_kernels/points.py", "--output", "m.json", *flags]) == 0
"""
BODIES = {
    "harmless": "return real(fun, x0, **k)",
    "rounding": "return real(lambda x: fun(x) * (1 + 2e-16), x0, **k)",
    "raises": "return {}['key']",
    "segfaults": "ctypes.string_at(0)",
    "hangs": "sum(itertools.count())",
    "lies": "r = real(fun, x0, **k); r.fun -= 1; return r",
    "hides": "return real(fun, x0, **k | ({} if 'observer' in k else {'maxiter': 1}))",
}


def install():
    files = Path(pnkhb.__file__).parent.rglob("*.py")
    return {path: path.stat().st_mtime_ns for path in files}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    if not hasattr(os, "fork"):
        pytest.skip("mutate needs fork")
    folder, before = tmp_path_factory.mktemp("mutate"), install()
    root = {"PYTHONPATH": str(Path(pnkhb.__file__).parent.parent), "PYTHONIOENCODING": "utf-8"}
    command = [sys.executable, "-c", DRIVER, json.dumps(BODIES)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | root, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert install() == before
    verdicts, *outputs = done.stdout.split("=====")
    return json.loads(verdicts), outputs, folder / "m.json"


def test_crashes_and_hangs_are_no_catches_and_rounding_is_no_change(measured):
    verdicts, _, path = measured
    found = {name: [v["outcome"], v.get("audit"), v.get("regress")] for name, v in verdicts.items()}
    assert found == {
        "harmless": ["same", None, None],
        "rounding": ["same", None, None],
        "raises": ["crash", None, None],
        "segfaults": ["crash", None, None],
        "hangs": ["hang", None, None],
        "lies": ["changed", "caught", "caught"],
        "hides": ["changed", "missed", "caught"],
    }
    assert [file.name for file in path.parent.iterdir()] == ["m.json"]


def test_kernel_mutants_take_effect_and_a_measurement_resumes(measured):
    _, (first, second, _), path = measured
    mutants = json.loads(path.read_text())["mutants"]
    assert [verdict["outcome"] for verdict in mutants.values()].count("changed") == 2
    earliest = next(iter(mutants))
    assert earliest in first.partition("\n\n")[0]
    assert earliest not in second.partition("\n\n")[0]


def test_the_report_lists_survivors_and_counts_only_failed_checks(tmp_path, capsys):
    common = {"file": "pnkhb/_loop.py", "line": 1, "scope": "", "kind": "operator", "seconds": 1}
    common |= {"code": "old", "diff": "- a + b\n+ a - b", "outcome": "changed", "regress": "caught"}
    mutants = {answer: common | {"audit": answer} for answer in ("caught", "missed", "upset")}
    mutants["died"] = common | {"outcome": "crash"}
    path = tmp_path / "m.json"
    header = {"format": "pnkhb-mutants", "version": 1, "seed": 0}
    path.write_text(json.dumps(header | {"mutants": mutants}))
    assert _main(["mutate", "--report", "--output", str(path)]) == 0
    printed = capsys.readouterr().out
    assert printed.count("+ a - b") == 2
    assert "The audit caught 1 of 3 (33.3%), and was inconclusive, raised or hung on 1" in printed
    assert "4 of these verdicts are on source that has changed" in printed
    for flags in ["--seed", "1"], ["--only", "absent"], ["--files", "absent.py"], ["--count", "0"]:
        assert _main(["mutate", "--output", str(path), *flags]) == 2
