"""A console with a legacy encoding gets readable text."""

import io
import sys

import pytest

import pnkhb
from validation._output.console import use_stand_ins, without_resume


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


def test_no_message_tells_a_command_to_go_on_from_a_result():
    fit = pnkhb.least_squares(lambda x: x**3 - 1, [5.0], max_nfev=2)
    assert "=result" in fit.message
    for message in fit.message, *(status.message for status in pnkhb.Status):
        shown = without_resume(message)
        assert "result" not in shown
        assert shown.startswith(message.split(". ")[0])
        assert shown.endswith(".")
