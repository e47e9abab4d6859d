"""A problem file may define residuals in place of f."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

from validation.__main__ import _main

FIT = """
import numpy as np
from scipy import sparse

t = np.linspace(0, 4, 15)
args = (3 * np.exp(-0.7 * t) - 0.2 + 0.01 * np.sin(9 * t),)
x0, bounds = [1.0, 1.0, 1.0], (0, np.inf)

def residuals(p, y):
    return list(p[0] * np.exp(-p[1] * t) + p[2] - y)

def derivatives(p, y):
    return np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones(t.size)]
"""
ENDINGS = {
    "differenced": "",
    "dense": "jacobian = derivatives",
    "robust": "jac = lambda *a: sparse.csr_array(derivatives(*a))\nloss, f_scale = 'huber', 0.05",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(words, ending):
        Path("fit.py").write_text(FIT + ending)
        try:
            status = _main(words.split())
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return command


@pytest.mark.parametrize("ending", ENDINGS.values(), ids=ENDINGS)
def test_a_fit_is_audited_and_recorded(run, ending):
    status, printed = run("audit fit.py --referee certificate", ending)
    assert status == 0, printed
    assert "Defined: residuals, x0" in printed
    assert run("regress fit.py --update", ending)[0] == 0
    assert run("regress fit.py", ending)[0] == 0
    assert run("regress fit.py", ending + "\nt = t * 1.000001")[0] == 1


@pytest.mark.parametrize("ending", ENDINGS.values(), ids=ENDINGS)
def test_an_answer_is_judged_by_the_files_loss(run, ending):
    exec(FIT + ending, names := {})
    call = {name: names[name] for name in ("x0", "bounds", "args")}
    own = {name: names[name] for name in ("loss", "f_scale") if name in names}
    for loss, status in (own, 0), ({"loss": "cauchy", "f_scale": 0.01}, 1):
        np.save("x.npy", least_squares(names["residuals"], **call, **loss, ftol=1e-14).x)
        assert run("solution fit.py x.npy", ending)[0] == status


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("bounds = [(0, 1), (0, 5)]", "not a pair for each variable"),
        ("options = {'loss': 'huber'}", "define loss at the top level"),
        ("loss = 'l1'", "loss"),
        ("del residuals", "may define residuals(x) in place of fun"),
    ],
)
def test_a_wrong_fit_is_explained(run, ending, words):
    status, printed = run("regress fit.py --update", ending)
    assert (status, words in printed) == (2, True), printed


def test_a_file_with_fun_keeps_its_residuals_to_itself(run):
    ending = "fun = lambda p, y: np.sum(np.square(residuals(p, y)))\nbounds = [(0, None)] * 3"
    np.save("x.npy", np.ones(3))
    assert "Defined: fun, x0" in run("solution fit.py x.npy", ending)[1]
