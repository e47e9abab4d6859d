import pytest

from pnkhb._metrics.matrix import ordering


@pytest.fixture(params=["cholmod", "superlu"])
def library(request, monkeypatch):
    """The sparse factorisation with the `sparse` extra, and without it."""
    if request.param == "superlu":
        monkeypatch.setattr(ordering, "suitesparse", lambda: None)
    else:
        pytest.importorskip("cvxopt")
    return request.param
