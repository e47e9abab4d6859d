"""A console with a legacy encoding gets readable text."""

import io
import sys

import pytest

from validation._output.console import use_stand_ins


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", "||x - y|| -> mu ±1 ?"),
        ("ascii", "||x - y|| -> mu +-1 ?"),
        ("utf-8", "‖x − y‖ → μ ±1 ?"),
    ],
)
def test_symbols_that_the_console_lacks_are_spelt_out(monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    use_stand_ins()
    print("‖x − y‖ → μ ±1 \udc80", end="", flush=True)
    assert written.getvalue().decode(encoding) == shown
