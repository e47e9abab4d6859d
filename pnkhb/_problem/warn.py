"""Warnings that name the line of the user's call."""

import sys
import warnings

_ON_THE_WAY = ("pnkhb.", "scipy.optimize._minimize", "scipy.optimize._lbfgsb_py")


def warn_caller(message: str, category: type[Warning], stacklevel: int = 1) -> None:
    """As `warnings.warn`, however many frames of ours or of SciPy's lie in between."""
    frame, stacklevel = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_ON_THE_WAY):
        frame, stacklevel = frame.f_back, stacklevel + 1
    warnings.warn(message, category, stacklevel=stacklevel)
