"""Every way to factorise solves the same systems, and the predicted fill is the true one."""

import os
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from pnkhb._metrics.matrix import ordering
from pnkhb._metrics.matrix.pattern import Pattern
from pnkhb._metrics.matrix.reading import Reader
from validation.problems._grid import diffusion


def read(matrix, reader=None):
    size = matrix.shape[0]
    return (reader or Reader(size)).read(matrix, np.zeros(size, dtype=bool)).matrix


def scattered(size, seed, density=0.01):
    """Positive definite, with no band, several components, and rows of unlike scale."""
    rng = np.random.default_rng(seed)
    links = sparse.random_array((size, size), density=density, rng=rng)
    links = links + links.T
    units = sparse.diags_array(10.0 ** rng.uniform(-4, 4, size))
    return sparse.csr_array(units @ (sparse.diags_array(links.sum(axis=1) + 1) - links) @ units)


@pytest.fixture(params=["dense", "banded", "general"])
def case(request, library):
    if request.param == "general":
        matrix = scattered(300, 0, density=0.003)
        kind = {"cholmod": "Cholmod", "superlu": "SuperLU"}[library]
    else:
        matrix = diffusion(15, 2) if request.param == "banded" else scattered(40, 1, density=0.2)
        kind = request.param.title()
    made = read(matrix)
    assert type(made.pattern.cholesky if kind != "Dense" else made).__name__ == kind
    return made, matrix.toarray()


def test_a_factor_solves_on_its_block_and_outlives_the_next_one(case):
    made, dense = case
    rng = np.random.default_rng(2)
    blocks = rng.random((3, len(dense))) < np.array([[1], [0.6], [0]])
    added, rhs = rng.random(len(dense)) * dense.diagonal(), rng.standard_normal(len(dense))
    for free, factor in [(free, made.factorise(free, added)) for free in blocks]:
        expected = np.zeros(len(dense))
        expected[free] = np.linalg.solve((dense + np.diag(added))[np.ix_(free, free)], rhs[free])
        np.testing.assert_allclose(factor.solve(rhs), expected, rtol=1e-7)


def test_definiteness_is_decided_at_the_least_eigenvalue(case):
    made, dense = case
    diagonal, every = dense.diagonal(), np.ones(len(dense), dtype=bool)
    least = np.linalg.eigvalsh(dense / np.sqrt(np.outer(diagonal, diagonal)))[0]
    assert made.factorise(every, -1.001 * least * diagonal) is None
    assert made.factorise(every, -(1 - 1e-9) * least * diagonal).least_pivot < 1e-5
    assert made.factorise(every).least_pivot >= least


@pytest.mark.parametrize("seed", range(4))
def test_the_predicted_fill_is_that_of_elimination(library, seed):
    pattern = Pattern(scattered(90, seed, density=0.005 * 2**seed))
    first = ordering.minimum_degree(pattern.starts, pattern.rows, pattern.columns)
    order, counts = ordering.predict_fill(pattern.starts, pattern.columns, first)

    def eliminate(order):
        filled = pattern.matrix(np.ones(len(pattern.rows))).toarray()[np.ix_(order, order)] > 0
        for k in range(len(order)):
            filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
        return np.tril(filled).sum(axis=0)

    np.testing.assert_array_equal(counts, eliminate(order))
    assert counts.sum() == eliminate(first).sum()


def test_a_dense_row_brings_no_fill(library):
    arrow = sparse.lil_array(sparse.eye_array(2000) * 2000)
    arrow[0, 1:] = arrow[1:, 0] = 1.0
    assert read(arrow).bytes < 100 * 2000


def test_a_pattern_is_analysed_again_only_for_new_entries():
    reader, full = Reader(225), diffusion(15, 2)
    fewer = sparse.csr_array(sparse.tril(sparse.triu(full, -1), 1))
    more = full + sparse.eye_array(225, k=7) + sparse.eye_array(225, k=-7)
    made = [read(matrix, reader) for matrix in (full, fewer, 2 * full, more, full)]
    assert [one.pattern is made[0].pattern for one in made] == [True, True, True, False, False]
    assert made[4].pattern is made[3].pattern
    for one, matrix in zip(made, (full, fewer, 2 * full, more, full), strict=True):
        assert abs(one.matrix - matrix).max() == 0


def test_the_users_own_cvxopt_options_neither_matter_nor_change(monkeypatch):
    cholmod, amd = pytest.importorskip("cvxopt.cholmod"), pytest.importorskip("cvxopt.amd")
    matrix, free = scattered(300, 0, density=0.003), np.ones(300, dtype=bool)
    expected = read(matrix).factorise(free).solve(np.ones(300))
    # The first would accept indefinite matrices, and CVXOPT refuses an integer for the second.
    monkeypatch.setattr(cholmod, "options", {"supernodal": 0, "dbound": 0})
    monkeypatch.setattr(amd, "options", {"AMD_DENSE": "none"})
    made = read(matrix)
    assert made.factorise(free, -0.99 * made.diagonal) is None
    np.testing.assert_array_equal(made.factorise(free).solve(np.ones(300)), expected)
    assert (cholmod.options, amd.options) == ({"supernodal": 0, "dbound": 0}, {"AMD_DENSE": "none"})


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_forked_during_a_factorisation_can_factorise():
    module, inside = SimpleNamespace(options={}), threading.Event()

    def factorise():
        with ordering.own_options(module, supernodal=2):
            inside.set()
            time.sleep(0.1)

    (thread := threading.Thread(target=factorise)).start()
    inside.wait()
    if not (child := os.fork()):
        os._exit(0 if ordering._OPTIONS_LOCK.acquire(timeout=5) and not module.options else 1)
    thread.join()
    assert os.waitpid(child, 0)[1] == 0
