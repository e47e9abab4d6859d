"""The kernels of a Newton step and of differences, each against a few lines of plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnkhb._kernels import fit, matrix, points, stencil

shared_or_not = pytest.mark.parametrize("shared", [False, True], ids=["whole", "shared"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def box_and_point(rng, shared, size=60):
    """Whole bounds, the form in which kernels take them, and a point with many entries on them."""
    lower, upper = rng.choice([-np.inf, -1.0, 0.0], size), rng.choice([0.5, 1, np.inf], size)
    if shared:
        lower[:], upper[:] = -0.5, 0.5
    packed = [side[:7] if shared else side for side in (lower, upper)]
    return lower, upper, packed, np.clip(rng.normal(size=size), lower, upper)


@pytest.mark.parametrize("adds", [False, True])
def test_take_block_and_pivot_shares(rng, adds):
    root, kept = rng.normal(size=(9, 9)), np.array([0, 3, 4, 8])
    whole, added, block = root @ root.T, rng.random(9 * adds), np.zeros((4, 4))
    expected = (whole + np.diag(added) if adds else whole)[np.ix_(kept, kept)]
    matrix.take_block(whole, kept, added, block)
    assert_array_equal(block, np.triu(expected))
    factor = np.linalg.cholesky(expected)
    shares = factor.diagonal() ** 2 / expected.diagonal()
    assert_allclose(matrix.pivot_shares(factor, whole, kept, added), [shares.min(), shares.prod()])
    factor[1, 1] = np.nan
    assert np.isnan(matrix.pivot_shares(factor, whole, kept, added)).all()


@shared_or_not
def test_centre(rng, shared):
    lower, upper, packed, x = box_and_point(rng, shared)
    g, free, out, face = (
        rng.normal(size=60),
        rng.random(60) < 0.7,
        np.empty((3, 60)),
        np.empty(60, "i1"),
    )
    matrix.centre(x, g, *packed, free, out, face)
    assert_array_equal(out, np.where(free, [g, lower - x, upper - x], 0))
    assert_array_equal(face, free * (1 * ((x == upper) & (g < 0)) - ((x == lower) & (g > 0))))


@shared_or_not
@pytest.mark.parametrize("scaled", [False, True])
def test_land(rng, shared, scaled):
    lower, upper, packed, x = box_and_point(rng, shared)
    aim, scaling = np.clip(x + rng.normal(size=60), lower, upper), rng.random(60 * scaled)
    unit = scaling if scaled else 1
    points.land(x, (aim - x) * unit, scaling, *packed, out := np.empty(60))
    assert_allclose(out, aim, atol=1e-15)
    assert_array_equal([out == lower, out == upper], [aim == lower, aim == upper])
    points.land(x, np.full(60, 9.0), scaling, *packed, out)
    assert_array_equal(out, np.minimum(x + 9 / unit, upper))


def test_review_face(rng):
    lower, upper, face = -rng.random(60), rng.random(60), rng.integers(-1, 2, 60).astype("i1")
    move = np.choose(face + 1, [lower, rng.normal(size=60), upper])
    slope, roots, out = rng.normal(size=60), rng.uniform(0.5, 2, 60), np.empty((2, 60))
    inside, pulling = np.clip(move, lower, upper), face * slope > 0
    crossing = pulling & (abs(slope) > (upper - lower) * roots**2)
    expected = np.where(move != inside, np.sign(move - inside), face * ~pulling - face * crossing)
    count = np.count_nonzero(expected != face)
    assert matrix.review_face(face, move, slope, roots, lower, upper, out) == count
    assert_array_equal([face, move], [expected, inside])
    assert_array_equal(out, np.maximum([slope, -slope], 0) * [inside == lower, inside == upper])
    move[3] = np.nan
    assert matrix.review_face(face, move, slope, roots, lower, upper, out) == -1


def test_note_extremes(rng):
    norms, longest, sizes = rng.lognormal(size=(3, 60)) * (rng.random((3, 60)) < 0.7)
    x, terms = rng.normal(size=60), np.empty(60)
    longer = np.maximum(longest, norms)
    larger = np.where((sizes > 0) | (abs(x) > 1), np.maximum(sizes, abs(x)), 0)
    count = fit.note_extremes(norms, x, longest, sizes, terms)
    assert_array_equal([longest, sizes], [longer, larger])
    assert_array_equal(terms[:count], (longer * larger)[larger > 0])


def test_raise_scale(rng):
    longest, sizes = rng.lognormal(size=(2, 60)) * (rng.random((2, 60)) < 0.7)
    fit.raise_scale(longest, sizes, 0.5, 0.8, out := np.empty(60))
    with np.errstate(divide="ignore"):
        floors = np.maximum(np.where(sizes > 0, 0.5 / sizes, 0), 0.8 / np.maximum(sizes, 1))
    assert_array_equal(out, np.maximum(longest, floors))
    fit.raise_scale(longest, sizes, 0.0, 0.0, out)
    assert_array_equal(out, np.where(longest > 0, longest, 1))


@shared_or_not
@pytest.mark.parametrize("side", [0, 1, -1])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_place(rng, shared, side, count):
    lower, upper, packed, x = box_and_point(rng, shared)
    steps, central, moved = np.full(60, 0.2), np.empty(60, bool), np.empty((count, 60))
    stencil.place(x, *packed, steps, side, central, moved)
    above, below, reach = upper - x, x - lower, 0.2 * count
    assert_array_equal(central, (np.minimum(above, below) >= reach / 2) & (count > 1) & (not side))
    upward = (above >= np.minimum(reach, below)) == (side >= 0)
    one_sided = np.where(upward, np.minimum(0.2, above / count), -np.minimum(0.2, below / count))
    assert_array_equal(steps, np.where(central, 0.2, one_sided))
    multiples = np.where(central, np.c_[[1, -1, 2, -2]], np.c_[[1, 2, 3, 4]])[:count]
    assert_allclose(moved, x + multiples * steps, atol=1e-15)


@pytest.mark.parametrize(("order", "count"), [(1, 1), (2, 2), (2, 4), (4, 6)])
def test_interpolate(rng, order, count):
    """Chords whose slopes are a polynomial of the offset give its constant term."""
    x, steps, wanted = rng.normal(size=3), np.array([0.1, -0.2, 0.3]), np.array([True, True, False])
    starts, owners = np.array([0, 2, 5, 6]), [0, 0, 1, 1, 1, 2]
    moved, terms = x + np.c_[1 : count + 1] * steps, rng.normal(size=(order, 6))
    offsets = (moved - x).take(owners, axis=1)
    rises = sum(term * offsets ** (k + 1) for k, term in enumerate(terms))
    entries, columns = np.zeros((5, 6)), np.ones((2, 3))
    formula = x, moved, steps, np.array([True, False, False]), wanted, order, starts
    assert stencil.interpolate(*formula, rises.copy(), np.empty(count), entries, columns)
    expected = np.array([terms[0], np.zeros(6), rises.max(axis=0), rises.min(axis=0)])
    assert_allclose(entries[[0, 2, 3, 4]], expected * wanted[owners], atol=1e-9)
    assert_allclose(columns, [[0.1, 0.2, 1], [10, 7 * order, 1]])
    if order == 2:
        assert_allclose(entries[1, :5], (2 * terms[1] * steps[owners])[:5])
    if count > order:
        higher = offsets ** (order + 1)
        stencil.interpolate(*formula, rises + higher, np.empty(count), entries, columns)
        assert_allclose(entries[2, :5], abs(entries[0] - terms[0])[:5])
    rises[0, 1] = np.nan
    assert not stencil.interpolate(*formula, rises, np.empty(count), entries, columns)
