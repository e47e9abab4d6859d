import json
import os

import numpy as np
import pytest

from validation._output import store
from validation._output.errors import UsageError


def test_every_float_comes_back_exactly_from_strict_json(tmp_path):
    values = np.array([0.1 + 0.2, 5e-324, np.inf, -np.inf, np.nan])
    content = {"values": values, "rows": [{"count": np.int64(3), "name": "inf é"}], "m": np.eye(2)}
    path = store.write(tmp_path / "new" / "a.json", "demo", 1, content)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    stored = store.read(path, "demo", 2)
    np.testing.assert_array_equal(stored["values"], values)
    assert stored["rows"] == [{"count": 3, "name": "inf é"}]
    assert stored["m"] == [[1, 0], [0, 1]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_reads_the_same(tmp_path, encoding):
    path = store.write(tmp_path / "a.json", "demo", 1, {"a": 1})
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert store.read(path, "demo", 1)["a"] == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "truncated"),
        (b'{"format": "demo", "vers', "truncated"),
        (b"\x89PNG\r\n", "not a demo file"),
        (b"[1]", "names no format"),
        (b'{"format": "other", "version": 1}', "its format is 'other'"),
        (b'{"format": "demo", "version": "1"}', "version is not"),
        (b'{"format": "demo", "version": 2}', "newer"),
        (b'{"format": "demo", "version": 1}', "lacks a"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, content, cause):
    (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(UsageError, match=rf"a\.json.*{cause}"):
        store.read(tmp_path / "a.json", "demo", 1, required=["a"])


def test_an_interrupted_write_loses_nothing(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    path = store.write(tmp_path / "a.json", "demo", 1, {"a": 1})
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        store.write(path, "demo", 1, {"a": 2})
    assert store.read(path, "demo", 1)["a"] == 1
    assert list(tmp_path.iterdir()) == [path]


def test_a_path_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    store.check_writable(tmp_path / "new" / "deep" / "a.json")
    with pytest.raises(UsageError, match="is a folder"):
        store.check_writable(tmp_path)
    with pytest.raises(UsageError, match="is a file, not a folder"):
        store.check_writable(tmp_path / "file" / "a.json")
    with pytest.raises(UsageError, match="cannot write"):
        store.write_text(tmp_path / "file" / "a.json", "")
