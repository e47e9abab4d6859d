"""The manual's examples run, and its links lead somewhere."""

import importlib.util
import os
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
OPTIONAL = {
    *("torch", "jax", "mpi4py", "hypothesis", "pyomo", "highspy"),
    *("discretize", "xraydb", "pyamg", "optiprofiler", "fides"),
    *("sklearn", "joblib", "statsmodels", "lmfit"),
}


def script(text):
    """The Python blocks, each on the lines that it has in the page."""
    lines = []
    for block in FENCE.finditer(text):
        if block[1] == "python":
            lines += [""] * (text.count("\n", 0, block.start(2)) - len(lines))
            lines += textwrap.dedent(block[2]).splitlines()
    return "\n".join(lines)


def run(code, folder):
    # From a file, in a process of its own: examples set global flags and define Hypothesis tests.
    path = folder / "page.py"
    path.write_text(code, encoding="utf-8")
    return subprocess.run(
        [sys.executable, path],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )


def anchors(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ +(.+)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for link in re.findall(r"\]\(([^)\s]+)", prose):
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            yield link


@pytest.mark.parametrize(
    "page", [p for p in PAGES if script(p.read_text(encoding="utf-8"))], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path):
    done = run(script(page.read_text(encoding="utf-8")), tmp_path)
    for library in OPTIONAL & set(re.findall(r"No module named '(\w+)", done.stderr)):
        if done.returncode and importlib.util.find_spec(library) is None:
            pytest.skip(f"needs {library}")
    assert done.returncode == 0, f"line numbers in page.py are those of {page.name}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


def test_the_benchmark_tables_are_those_of_the_stored_results():
    measured = runpy.run_path(ROOT / "docs/_site/measured.py")
    for page in measured["PAGES"]:
        text = page.read_text(encoding="utf-8")
        assert measured["BLOCK"].search(text)
        assert measured["filled"](text) == text, "run docs/_site/redraw.py benchmarks"


def test_a_broken_example_and_a_broken_link_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `b`\n```python\nx = 0\n```\n[a](#a-b) [b](#c) [c](gone.md)\n```python\n1 / x\n```\n"
    )
    assert list(broken_links(page)) == ["#c", "gone.md"]
    failure = run(script(page.read_text()), tmp_path).stderr
    assert "line 7" in failure
    assert "ZeroDivisionError" in failure
