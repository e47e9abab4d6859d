"""A stored file that is damaged or huge gets one line, and table cells stay text."""

import math
import re

import pytest

from validation._output import store
from validation._output.errors import UsageError
from validation._output.markdown import markdown_table
from validation._output.shapes import Filled, drawing_from

SHAPE = {"name": str, "runs": Filled({str: {"f": Filled([float]), "peak?": (int, None)}})}
GOOD = {"name": "", "runs": {"a": {"f": [1, math.inf]}, "b": {"f": [0.5], "peak": None, "c": 1}}}


def stored(tmp_path, content):
    return store.read(store.write(tmp_path / "x.json", "test", 1, content), "test", 1, shape=SHAPE)


def test_a_file_that_fits_its_shape_comes_back_whole(tmp_path):
    assert stored(tmp_path, GOOD)["runs"] == GOOD["runs"]


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        (None, "runs must be a table, not null"),
        ({}, "runs is empty"),
        ({"a": {}}, "runs['a'] lacks f"),
        ({"a": {"f": []}}, "runs['a'].f is empty"),
        ({"a": {"f": [1, "2"]}}, "runs['a'].f[1] must be a number, not '2'"),
        ({"a": {"f": [True]}}, "must be a number, not True"),
        ({"a": {"f": [10**400]}}, "must be a number, not 1000"),
        ({"a": {"f": [1], "peak": [1]}}, "peak must be a whole number or null, not a list"),
    ],
)
def test_the_damaged_field_is_named(tmp_path, runs, message):
    with pytest.raises(UsageError, match=f"x.json is damaged: .*{re.escape(message)}"):
        stored(tmp_path, GOOD | {"runs": runs})


def test_values_that_do_not_fit_each_other_are_blamed_on_the_folder():
    with pytest.raises(UsageError, match=r"from results: .*shorter"), drawing_from("results"):
        list(zip([1, 2], [1], strict=True))


def test_a_huge_file_is_refused_with_the_limit(tmp_path):
    with (tmp_path / "huge.json").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(UsageError, match="over the limit of 64 MiB"):
        store.read(tmp_path / "huge.json", "test", 1)


def test_nothing_is_written_that_could_not_be_read(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 20)
    with pytest.raises(UsageError, match="limit"):
        store.write(tmp_path / "x.json", "test", 1, GOOD)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("cell", "shown"),
    [
        ("a|b", r"a\|b"),
        (r"a\|b", r"a\\\|b"),
        ("<img src=x>", "&lt;img src=x>"),
        ("&lt;", "&amp;lt;"),
        ("![a](b)", r"![a\](b)"),
        ("two\nlines", "two lines"),
        ("f < 1 & g > 2", "f < 1 & g > 2"),
    ],
)
def test_a_markdown_cell_stays_text(cell, shown):
    lines = markdown_table([cell], [[cell]]).splitlines()
    assert lines[0] == lines[2] == f"| {shown} |"
