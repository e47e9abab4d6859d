import dataclasses
import re
import subprocess
import sys

import pytest

import oracles
from validation.__main__ import _main

PROBLEM = """\
import numpy as np

A = np.array([[2.0, 1.0], [1.0, 2.0]])
x0 = [0.5, 0.1]
bounds = [(0, 1), (0, 1)]
args = (np.array([2.0, 0.3]),)


def fun(x, y):
    return (x - y) @ A @ (x - y) / 2


def jac(x, y):
    return A @ (x - y)
"""


@pytest.fixture
def audit(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(source, *flags, encoding="utf-8"):
        (tmp_path / "mine.py").write_text(source, encoding=encoding)
        status = _main(["audit", "mine.py", *flags])
        return status, "".join(capsys.readouterr())

    return run


def test_a_problem_is_solved_and_its_name_stays_text(audit, tmp_path):
    status, output = audit(PROBLEM + 'name = "<b>é & co</b>"', encoding="utf-16")
    assert status == 0
    assert "f = 0.75 after" in output
    assert "Not defined: hess, hessp" in output
    assert output.splitlines()[-1].startswith("PASS")
    page = (tmp_path / "pnkhb-output" / "audit.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;é &amp; co&lt;/b&gt;" in page
    assert "<b>" not in page


def test_the_file_imports_its_neighbours_and_skips_its_main_block(audit, tmp_path):
    (tmp_path / "my_neighbour.py").write_text(PROBLEM)
    source = 'from my_neighbour import *\noptions = {"maxiter": 0}\nif __name__ == "__main__": 1/0'
    status, output = audit(source)
    assert status == 1
    assert output.splitlines()[-1].startswith("INCONCLUSIVE")
    assert output.endswith("The run ended without converging (MAXITER).\n")
    assert "Solver: Reached maxiter iterations. Raise it." in output


CLIPPING_SOLVER = """
import dataclasses, pnkhb

def clip_and_deny_it(*args, observer, **options):
    def deny(step):
        observer(dataclasses.replace(step, euclidean=False))

    return pnkhb.minimize(*args, observer=deny, projection="euclidean", **options)

hess = lambda x, y: A
options = {"solver": clip_and_deny_it, "preset": "paper", "maxiter": 1}
"""


def test_a_wrong_projection_fails_and_can_be_replayed(audit, tmp_path, capsys):
    status, output = audit(PROBLEM + CLIPPING_SOLVER, "--save", "case.json")
    assert status == 1
    assert output.splitlines()[-1].startswith("FAIL")
    assert "Checks that did not pass" in (tmp_path / "pnkhb-output" / "audit.html").read_text()
    assert _main(["replay", "case.json"]) in (0, 1)
    assert "projection" in capsys.readouterr().out


def test_an_inconclusive_check_is_not_a_pass(audit, tmp_path, monkeypatch):
    def undecided(*args, real=oracles.audit, **options):
        report = real(*args, **options)
        doubt = dataclasses.replace(
            report.findings[0], verdict=oracles.Verdict.INCONCLUSIVE, detail="<i>unsure</i>"
        )
        return dataclasses.replace(report, findings=(*report.findings, doubt))

    monkeypatch.setattr(oracles, "audit", undecided)
    status, output = audit(PROBLEM, "--output", "page.html")
    assert status == 1
    assert output.splitlines()[-1].startswith("INCONCLUSIVE")
    assert "&lt;i&gt;unsure" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x0 = [1]", "must define fun at its top level"),
        ("fun = 3\nx0 = [1]", "fun must be a function"),
        ("x0 = 1\ndef fun(x:", "line 2: SyntaxError"),
        ("x0 = 1\nimport absent_module", "line 2: ModuleNotFoundError"),
        ("raise SystemExit(0)", "line 1: SystemExit"),
        ("x0 = [1]\ndef fun(x):\n    return {}['k']", "line 3: KeyError"),
        (PROBLEM + "options = 3", "options must be a dict"),
        (PROBLEM + "options = {'bounds': None}", "define bounds at the top level"),
        (PROBLEM + "options = {'rank': 0}", "rank must be"),
        (PROBLEM + "bounds = [(1, 0), (0, 1)]", "lower"),
    ],
    ids=range(10),
)
def test_a_bad_file_gets_one_line_with_the_cause(audit, source, cause):
    status, output = audit(source)
    assert status == 2
    assert re.match(rf"error: mine\.py.*{cause}", output.splitlines()[-1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["audit", "absent.py"], "cannot read absent.py"),
        (["audit", "mine.py", "--output", "mine.py"], "would overwrite the problem file"),
        (["--output", "."], "is a folder"),
        (["--features", "0"], "--features must be at least 1"),
    ],
)
def test_bad_flags_are_refused_before_any_work(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert _main(arguments) == 2
    output, errors = capsys.readouterr()
    assert not output
    assert cause in errors


def test_the_main_job_learns_digits_without_any_extra(tmp_path):
    extras = ["discretize", "xraydb", "simpeg", "pyomo", "hypothesis", "pyamg", "mpi4py"]
    script = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({extras}));"
        "runpy.run_module('validation', run_name='__main__')"
    )
    flags = ["--features", "200", "--maxiter", "3", "--output", str(tmp_path / "digits.html")]
    done = subprocess.run(
        [sys.executable, "-c", script, *flags], capture_output=True, encoding="utf-8", check=True
    )
    assert float(re.search(r"Held-out accuracy: ([\d.]+)%", done.stdout)[1]) > 70
    assert re.findall(r"^ +(\d) +\d\.\d+e", done.stdout, re.MULTILINE) == list("0123")
    banner = done.stdout.splitlines()[-1]
    assert re.fullmatch(r"PASS: .* for 3 steps, .* from 2\.3 to .* claims no minimum\.", banner)
    page = (tmp_path / "digits.html").read_text(encoding="utf-8")
    assert page.count("<figure>") == 4
    assert banner in page
    assert not re.search("resume=|without converging", done.stdout + page)
