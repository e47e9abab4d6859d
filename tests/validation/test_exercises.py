"""`pnkhb learn --exercises` and `--solutions`: both notebooks in a real kernel, and the marking."""

import inspect
import re
import runpy
import sys
from collections import Counter
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from oracles import textbook
from validation.__main__ import _main
from validation.exercises import assemble, mark

ANSWERS = runpy.run_path(Path(__file__).with_name("exercise_answers.py"))
PARTS = ["lanczos", "times", "woodbury", "interior_step", "project", "search"]
NAMES = [*PARTS, "uphill", "safe_step"]


def written(kind, folder):
    assert _main(["learn", f"--{kind}", "--output", str(folder / f"{kind}.ipynb")]) == 0
    notebook = nbformat.read(folder / f"{kind}.ipynb", as_version=4)
    nbformat.validate(notebook)
    return notebook


def definition(notebook, name):
    (cell,) = (cell for cell in notebook.cells if cell.source.startswith(f"def {name}("))
    return cell.source


def executed(notebook, extra=()):
    """What each cell shows, by its id, with these further cells at the end."""
    notebook.cells += [nbformat.v4.new_code_cell(code, id=name) for name, code in extra]
    NotebookClient(notebook, timeout=300).execute()
    return {
        cell.id: output.data
        for cell in notebook.cells
        for output in cell.get("outputs", ())
        if "data" in output
    }


def verdicts(shown):
    texts = (data["text/plain"] for name, data in shown.items() if name.startswith("cell"))
    return {m[2]: m[1] for text in texts if (m := re.match(r"(\w+); (\w+) is right", text))}


def test_every_stub_fails_and_a_crash_shows_the_students_line(tmp_path):
    crash = (
        "def half(v):\n    return np.linalg.inv(v)\n"
        "def times(H, v):\n    v = 2 * v\n    return half(v)\nmark('times', times)"
    )
    shown = executed(written("exercises", tmp_path), [("crash", crash)])
    assert verdicts(shown) == dict.fromkeys([*NAMES, "solver"], "FAIL")
    assert sum("Not written yet" in data["text/html"] for data in shown.values()) == 9
    text = shown["crash"]["text/plain"]
    assert "Error: LinAlgError" in text
    assert re.findall(r"line \d.*", text) == [
        "line 5, in times:  return half(v)",
        "line 2, in half:  return np.linalg.inv(v)",
    ]


def test_right_answers_pass_and_each_mistake_gets_its_hint(tmp_path):
    notebook, mistakes, extra = written("solutions", tmp_path), ANSWERS["MISTAKES"], []
    for number, (name, old, new, _) in enumerate(mistakes):
        right = definition(notebook, name)
        assert right.count(old) == 1, (name, old)
        code = f"{right.replace(old, new)}\nmarked = mark('{name}', {name})\n{right}\nmarked"
        extra.append((f"mistake-{number}", code))
    extra.append(("second", Path(ANSWERS["__file__"]).read_text(encoding="utf-8")))
    extra += [(f"second-{name}", f"mark('{name}', {name})") for name in NAMES]
    extra.append(("second-solver", "mark('solver', assemble(lanczos, project, search))"))
    stub = definition(written("exercises", tmp_path), "project")
    plain = stub.replace("    raise NotImplementedError", ANSWERS["PLAIN_LOOP"])
    extra.append(("second-loop", f"{plain}\nmark('project', project)"))
    extra.append(("second-loop-solver", "mark('solver', assemble(lanczos, project, search))"))
    shown = executed(notebook, extra)

    assert verdicts(shown) == dict.fromkeys([*NAMES, "solver"], "PASS")
    (audit,) = (data for data in shown.values() if data["text/plain"].startswith("<Report"))
    assert audit["text/plain"].startswith("<Report: PASS")
    assert "interior_step</td>" in audit["text/html"]
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 1
    assert any(output.get("text", "").startswith("CONVERGED") for output in outputs)
    for name in [*NAMES, "solver", "loop", "loop-solver"]:
        assert shown[f"second-{name}"]["text/plain"].startswith("PASS"), shown[f"second-{name}"]
    assert all(Counter(name for name, *_ in mistakes)[name] >= 2 for name in NAMES)
    for number, (*_, hint) in enumerate(mistakes):
        text = shown[f"mistake-{number}"]["text/plain"]
        assert re.search(f"^Hint: .*{re.escape(hint)}", text, re.MULTILINE), text


def test_the_solutions_are_the_textbooks_and_the_notebooks_differ_only_there(tmp_path):
    stubs, solutions = written("exercises", tmp_path), written("solutions", tmp_path)
    pairs = zip(stubs.cells, solutions.cells, strict=True)
    assert [one.source for one, other in pairs if one != other] == [
        definition(stubs, name) for name in NAMES
    ]
    for name in PARTS:
        function = getattr(textbook, f"_{name}", None) or getattr(textbook, name)
        bodies = definition(solutions, name), inspect.getsource(function)
        shown, source = (re.sub(r"(:| ->) _Array|_", "", text.split('"""')[2]) for text in bodies)
        assert shown == source.rstrip()


def test_the_smallest_failing_case_is_shown_and_can_be_run_again():
    def wrong_from_four(H, v):
        print(f"<b>{len(v)}")
        return textbook._times(H, v) + (len(v) >= 4)

    marked = mark("times", wrong_from_four)
    assert (bool(marked), marked.passed, marked.cases) == (False, 2, 6)
    assert "Smallest failing case: Rank zero, with n = 4." in repr(marked)
    assert repr(marked).endswith("Your function printed:\n    <b>4")
    assert "&lt;b&gt;4" in marked._repr_html_()
    H, v = marked.arguments
    assert wrong_from_four(H, v) == pytest.approx(2 * v + 1)
    with pytest.raises(ValueError, match="no case failed"):
        _ = mark("times", textbook._times).arguments


@pytest.mark.parametrize(
    ("name", "function", "words"),
    [
        ("times", lambda H, v: None, "Is a return missing?"),
        ("times", lambda H, v: v[:, None], "yours has shape (2, 1)"),
        ("times", lambda H, v: "v", "is of type str"),
        ("times", lambda H, v: v / 0, "Hv is finite"),
        ("times", lambda H, v: H @ v, "H is not a matrix"),
        ("times", lambda H, v: np.negative(v, out=v), "The argument v is left as it was"),
        ("times", lambda H, v: H.T.fill(0), "The argument H is left as it was"),
        ("lanczos", lambda product, g, rank: g, "End with: return V, T"),
        ("lanczos", lambda product, g, rank: [product(g) for _ in range(99)], "at most rank"),
        ("search", lambda *given: 1.0, "at least one trial"),
    ],
)
def test_an_answer_of_the_wrong_form_is_explained(name, function, words):
    marked = mark(name, function)
    assert not marked.passed
    assert words in repr(marked)


@pytest.mark.parametrize(
    ("part", "wrong"),
    [
        ("lanczos", lambda product, *rest: textbook._lanczos(lambda v: 2 * product(v), *rest)),
        ("project", lambda metric, y, lower, upper: np.clip(y, lower, upper)),
        ("search", lambda trial, x, f, g, mu, *rest: trial(mu) and None),
    ],
)
def test_the_solver_runs_each_of_the_students_parts_and_the_audit_names_a_wrong_one(part, wrong):
    parts = {"lanczos": textbook._lanczos, "project": textbook.project, "search": textbook._search}
    assert f"Look again at {part}." in repr(mark("solver", assemble(**parts | {part: wrong})))
    assert all(getattr(textbook, right.__name__) is right for right in parts.values())


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="exercise must be one of lanczos, times"):
        mark("lanzcos", print)
    with pytest.raises(ValueError, match="function must be callable, not NoneType"):
        mark("lanczos", None)


@pytest.mark.parametrize("flags", [["--exercises"], ["--solutions"], []])
def test_a_notebook_is_never_overwritten(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert _main(["learn", "--exercises"]) == 0
    path = Path("pnkhb-output/exercises.ipynb")
    path.write_text(path.read_text(encoding="utf-8")[:1] + "my work")
    assert _main(["learn", *flags, "--output", str(path)]) == 2
    assert "--output" in capsys.readouterr().err
    assert path.read_text() == "{my work"


def test_without_nbformat_the_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "nbformat", None)
    assert _main(["learn", "--exercises", "--output", str(tmp_path / "new.ipynb")]) == 2
    assert ".[exercises]" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
