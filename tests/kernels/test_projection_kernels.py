"""Each kernel of the low-rank projection against its formula in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pnkhb
from pnkhb._kernels import certificate, face, gram, interior

# An empty shard, and sizes on each side of a vector's width and of an unrolled loop's.
on_any_size = pytest.mark.parametrize("size", [0, 1, 3, 4, 5, 31, 32, 33, 131])
with_and_without_nan = pytest.mark.parametrize("spoilt", [False, True], ids=["finite", "nan"])


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def draw(size, spoilt=False):
    """A generator; bounds that are finite, infinite or equal; and a point, partly on them."""
    rng = np.random.default_rng(size)
    lower, upper, point = -rng.random(size), rng.random(size), rng.normal(size=size)
    point = np.choose(rng.choice(3, size, p=[0.8, 0.1, 0.1]), [point, lower, upper])
    upper = np.where(rng.random(size) < 0.15, lower, upper)
    lower[rng.random(size) < 0.2], upper[rng.random(size) < 0.2] = -np.inf, np.inf
    if spoilt and size:
        point[rng.integers(size)] = np.nan
    return rng, lower, upper, point


def face_of(point, lower, upper):
    return np.where(point <= lower, -1, point >= upper).astype(np.int8)


def on_face(sides, point, lower, upper):
    return np.choose(sides + 1, [lower, point, upper])


def laid_out(V, layout):
    if layout == "strided":
        return np.repeat(V, 2, axis=1)[:, ::2]
    V = np.array(V, order="F" if layout == "F" else "C")
    V.setflags(write=layout != "read-only")
    return V


@pytest.mark.parametrize("layout", ["C", "F", "strided", "read-only"])
@pytest.mark.parametrize("size", [0, 1, 9, *(gram.BLOCK + k for k in (-1, 0, 1)), 3 * gram.BLOCK])
def test_row_sums_are_the_weighted_gram_matrix_and_one_more_product(size, layout):
    rng = np.random.default_rng(size)
    for rank in (0, 1, 2, 3, 4, 5, 11, 12, 13):
        V = laid_out(rng.normal(size=(size, rank)), layout)
        sums = gram.RowSums(V)
        # Whatever the scratch holds must not reach the result.
        sums._block.fill(np.nan)
        for which in (None, *(np.flatnonzero(rng.random(size) < p) for p in (0, 0.5, 1))):
            R = V if which is None else V[which]
            weights, values = rng.normal(size=(2, len(R)))
            found = sums(weights, values) if which is None else sums(weights, values, which)
            assert_allclose(found, np.vstack([R.T * weights, values]) @ R, atol=1e-11)
            assert_array_equal(found[:-1], found[:-1].T)


def test_a_nan_spoils_just_the_row_sums_that_hold_it():
    V, ones = np.ones((7, 6)), np.ones(7)
    V[3, 5] = np.nan
    assert_array_equal(gram.RowSums(V)(ones, ones), np.vstack([V.T, ones]) @ V)


@on_any_size
@with_and_without_nan
def test_the_face_is_that_of_clipping(size, spoilt):
    _, lower, upper, point = draw(size, spoilt)
    sides, moved = np.empty(size, np.int8), np.empty(size)
    face.find_face(point, lower, upper, sides)
    face.onto_face(sides, point, lower, upper, moved)
    assert_array_equal(sides, face_of(point, lower, upper))
    assert_array_equal(moved, np.clip(point, lower, upper))


@on_any_size
def test_a_change_of_face_is_told_in_freed_variables_and_jumps(size):
    rng, lower, upper, point = draw(size)
    old, new = face_of(point, lower, upper), face_of(rng.normal(size=size), lower, upper)
    which = np.flatnonzero(old != new)
    freed, jumps = np.empty((2, len(which)))
    face.face_change(which, old, new, lower, upper, freed, jumps)
    assert_array_equal(freed, (1.0 * (new == 0) - (old == 0))[which])
    assert_array_equal(
        jumps, (on_face(new, 0, lower, upper) - on_face(old, 0, lower, upper))[which]
    )


@on_any_size
@with_and_without_nan
@pytest.mark.parametrize("length", [0.3, 1.0])
def test_the_crossing_variables_alone_bend_the_slope(size, spoilt, length):
    rng, lower, upper, start = draw(size, spoilt)
    end = rng.normal(size=size)
    shift, free = end - start, face_of(start, lower, upper) == 0
    crossing = (face_of(start, lower, upper) != face_of(end, lower, upper)) | np.isnan(start)
    unclipped = start + length * shift
    clipped = np.clip(unclipped, lower, upper)
    slope = (clipped - np.clip(start, lower, upper) - length * shift * free) @ shift
    curvature = (1.0 * (clipped == unclipped) - free) @ shift**2
    found = face.bend(np.flatnonzero(crossing), start, end, lower, upper, length)
    assert_allclose(found, (slope, curvature), atol=1e-12)


@on_any_size
@with_and_without_nan
def test_the_caller_gets_exact_bounds_and_multipliers_only_there(size, spoilt):
    rng, lower, upper, point = draw(size, spoilt)
    y, push, sides = rng.normal(size=size), rng.normal(size=size), face_of(point, lower, upper)
    move = (point - y) / 4 * (1 + 1e-15)
    x, on_lower, on_upper = y.copy(), lower.copy(), upper.copy()
    face.to_caller(sides, move, push, 4.0, 3.0, x, on_lower, on_upper)
    assert_array_equal(x, on_face(sides, np.clip(y + 4 * move, lower, upper), lower, upper))
    assert_array_equal(on_lower, np.maximum(3 * push, 0) * (sides != 0) * (x == lower))
    assert_array_equal(on_upper, np.maximum(-3 * push, 0) * (sides != 0) * (x == upper))


@on_any_size
@pytest.mark.parametrize("spoilt", [None, "move", "push"])
def test_the_residuals_count_each_kind_of_violation(size, spoilt):
    rng, lower, upper, move = draw(size, spoilt == "move")
    sides, push = rng.integers(-1, 2, size, dtype=np.int8), rng.normal(size=size)
    push[: spoilt == "push"] = np.nan
    outside = np.nan_to_num(move - np.clip(move, lower, upper))
    inward = np.maximum(sides * push, 0) * (lower != upper)
    expected = [vector @ vector for vector in (move, push * (sides == 0), outside, inward)]
    assert_allclose(certificate.squared_residuals(sides, move, push, lower, upper), expected)


@pytest.mark.parametrize("rank", [1, 3, 4, 5, 17])
@with_and_without_nan
def test_the_doubt_in_the_force_is_its_mismatch_plus_rounding(rank, spoilt):
    rng, _, _, mismatch = draw(rank, spoilt)
    excess, rotation = rng.normal(size=(2, rank, rank))
    coordinates, force, found = rng.normal(size=(3, rank))
    ritz = 2 * rng.random(rank)
    sizes = abs(excess) @ abs(coordinates) + abs(force)
    doubt = abs(mismatch @ rotation) + 2 * 0.1 * (sizes @ abs(rotation) + abs(ritz - 1) * 3)
    norms = certificate.force_doubt(
        excess, rotation, ritz, coordinates, force, mismatch, 3.0, 0.1, found
    )
    assert_allclose(found, doubt)
    assert_allclose(norms, np.linalg.norm([doubt / np.sqrt(ritz), force, mismatch], axis=1))


@on_any_size
@with_and_without_nan
@pytest.mark.parametrize("signs", [[], [1.0], [-1.0], [1.0, -1.0]], ids=str)
def test_an_interior_step_solves_the_newton_equations(size, spoilt, signs):
    rng, lower, upper, move = draw(size, spoilt)
    signs, movable, target = np.array(signs), lower < upper, 0.3
    bounds = np.reshape([lower if sign > 0 else -upper for sign in signs], (len(signs), size))
    present = movable & np.isfinite(bounds)
    bounds[~present] = -np.inf
    slack, multipliers, correction, dslack, dmultipliers = rng.random((5, *bounds.shape))
    slack[~present], multipliers[~present] = 1, 0
    spread, dspread, weights, dmove, reached, diagonal = rng.normal(size=(6, size))
    rows = signs, bounds, slack, multipliers, correction, target

    interior.eliminate(*rows, move, move + spread, diagonal, dmove)
    interior.weigh(movable, diagonal, move, weights, dmove, reached)
    assert_allclose(weights, movable / (1 + (multipliers / slack).sum(axis=0)))
    assert_array_equal(reached, move + dmove)
    interior.subtract_weighted(weights, dspread, dmove)
    fastest = interior.substitute(*rows, move, dmove, dslack, dmultipliers)

    sound = ~np.isnan(move)
    dual = move + dmove + spread + dspread - signs @ (multipliers + dmultipliers)
    primal = signs[:, None] * (move + dmove) - bounds - slack - dslack
    product = multipliers * (slack + dslack) + slack * dmultipliers - target + correction
    for residual in (dual[movable & sound], primal[present & sound], product[present & sound]):
        assert_allclose(residual, 0, atol=1e-10)
    assert not np.r_[dmove[~movable & sound], dslack[~present], dmultipliers[~present]].any()
    rates = np.r_[(dslack / slack)[present], (dmultipliers / multipliers)[present]]
    assert_allclose(fastest, np.max(-rates, initial=0.0))


@on_any_size
@with_and_without_nan
def test_a_pair_of_vectors_advances_and_is_measured(size, spoilt):
    rng, _, _, first = draw(size, spoilt)
    second, dfirst, dsecond = rng.normal(size=(3, size))
    a, b = first + 0.7 * dfirst, second + 0.7 * dsecond
    sums = interior.advance_pair(first, second, dfirst, dsecond, 0.7)
    assert_allclose([first, second], [a, b], atol=1e-15)
    assert_allclose(sums, (a @ b, a @ a), atol=1e-12)


def test_no_layout_of_the_arguments_compiles_a_kernel_again():
    rng = np.random.default_rng(0)
    for size, rank in ((1, 1), (40, 1), (40, 4), (600, 4)):
        V = np.linalg.qr(rng.normal(size=(size, rank)))[0]
        T = np.diag(np.geomspace(0.1, 1e12, rank))
        for layout in ("C", "F", "strided", "read-only"):
            metric = pnkhb.LowRankMetric(laid_out(V, layout), laid_out(T, layout), 1)
            y = laid_out(3 + 3 * rng.normal(size=(size, 1)), layout)[:, 0]
            for method in ("auto", "ipm"):
                assert pnkhb.project(metric, y, -1, np.arange(size), method).converged
    for module in (certificate, face, gram, interior):
        for name, value in vars(module).items():
            assert len(getattr(value, "signatures", ())) <= 1, name
