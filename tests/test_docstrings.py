"""The API reference is whole, and its examples run."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import oracles
import pnkhb
import validation
from pnkhb._problem.options import GivenOptions

MODULES = [pnkhb, pnkhb.compat, oracles, validation]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
}
PUBLIC["oracles.textbook.minimize"] = oracles.textbook.minimize
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


def check_example(value):
    names = {"np": np, "pnkhb": pnkhb, "oracles": oracles, "validation": validation}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(value), names, "example", None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(test)
    assert outcome.attempted > outcome.failed == 0


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_example(PUBLIC[name])


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_the_example_of_a_front_end_prints_what_it_shows(library):
    pytest.importorskip(library)
    check_example(getattr(pnkhb, library).minimize)


def test_each_option_is_described_once():
    described = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(pnkhb.minimize), re.MULTILINE)
    arguments = inspect.signature(pnkhb.minimize).parameters.keys() - {"options"}
    assert sorted(", ".join(described).split(", ")) == sorted(
        arguments | GivenOptions.__annotations__.keys()
    )


@pytest.mark.parametrize("module", [pnkhb, oracles, validation], ids=lambda module: module.__name__)
def test_the_reference_lists_each_public_name(module):
    pages = Path(__file__).parents[1].glob("docs/api/*.md")
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    listed = re.findall(rf":: (?:{module.__name__}\.)?(\w+)\b(?!\.)", text)
    assert set(module.__all__) <= set(listed)
