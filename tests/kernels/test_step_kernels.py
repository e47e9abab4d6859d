"""Each kernel of the secant step against a few lines of plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnkhb._kernels import compact, pairs, points

BLOCK = points.BLOCK
SIZES = [0, 1, 7, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK + 5]
sizes = pytest.mark.parametrize("size", SIZES)
shared_or_not = pytest.mark.parametrize("shared", [False, True], ids=["whole", "shared"])
precisions = pytest.mark.parametrize("dtype", ["f8", "f4"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def close(found, expected):
    assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


def box_and_point(rng, size, shared):
    """Whole bounds, the form in which kernels take them, and a point with many entries on them."""
    if shared:
        lower, upper = np.zeros(size), np.full(size, np.inf)
    else:
        lower, upper = rng.choice([-np.inf, -1.0, 0.0], size), rng.choice([0, 1, np.inf], size)
    packed = [side[:BLOCK].copy() if shared else side for side in (lower, upper)]
    return lower, upper, packed, np.clip(rng.normal(size=size), lower, upper)


def inverse_diagonal(rng, size, shared):
    h = np.ones(size) if shared else rng.uniform(0.1, 10, size)
    return h, h[:BLOCK].copy() if shared else h


def interleaved(S, Y, h):
    return np.stack([S, Y * h], axis=1).reshape(2 * len(S), len(h))


def test_both_files_use_one_block_and_spans_begin_on_one():
    from pnkhb._parallel.threads import SPAN

    assert pairs.BLOCK == BLOCK
    assert SPAN % BLOCK == 0


@sizes
@shared_or_not
@pytest.mark.parametrize("odd", [0.0, np.nan, np.inf])
def test_measure(rng, size, shared, odd):
    lower, upper, packed, x = box_and_point(rng, size, shared)
    g, held = rng.normal(size=size), np.empty(size, bool)
    g[-3:] = odd
    count, optimality, norm = points.measure(0, size, x, g, *packed, held)
    expected = (x == lower) & (g > 0) | (x == upper) & (g < 0) | (lower == upper)
    assert_array_equal(held, expected)
    assert count == expected.sum()
    assert_array_equal(norm, np.abs(g[~expected]).max(initial=0))
    residual = np.clip(g, x - upper, x - lower)[~expected]
    assert_array_equal(optimality, np.abs(residual).max(initial=0))


@sizes
def test_slope_along(rng, size):
    g, x, z = rng.normal(size=(3, size))
    close(points.slope_along(0, size, g, x, z), (g @ (z - x), np.abs(z - x).max(initial=0)))
    if size:
        g[-1], z[-1] = np.inf, x[-1]
        assert np.isnan(points.slope_along(0, size, g, x, z)[0])


@sizes
@shared_or_not
@precisions
def test_size_up(rng, size, shared, dtype):
    lower, upper, packed, x = box_and_point(rng, size, shared)
    first, x = (rng.normal(size=size) * (rng.random(size) < 0.7)).astype(dtype), 5 * x
    expected = np.maximum(np.where((first == 0) | (abs(first) > 1), 1, abs(first)), abs(x))
    expected = np.where(lower < upper, np.minimum(expected, upper - lower), expected)
    points.size_up(x, first, *packed, False, out := np.empty(size))
    assert_array_equal(out, expected)
    points.size_up(x, first, *packed, True, out)
    assert_array_equal(out, np.minimum(expected, np.maximum(abs(x - first), 1)))


def test_scramble():
    points.scramble(np.arange(20_000), 5, out := np.empty(20_000))
    points.scramble(np.arange(3), 12, later := np.empty(3))
    assert_array_equal(later, out[7:10])
    assert_allclose(np.histogram(out, 10, (-1, 1))[0], 2000, rtol=0.1)
    assert abs(out[1:] @ out[:-1]) < 0.03 * out @ out


@sizes
@precisions
@pytest.mark.parametrize("rows", [0, 2])
def test_take_pair(rng, size, dtype, rows):
    x, z, old, new = rng.normal(size=(4, size))
    held, still = rng.random((2, size)) < 0.5
    z[still] = x[still]
    stored, squares = np.empty((2, size), dtype), rng.random((rows, size))
    before = squares.copy()
    found = pairs.take_pair(0, size, x, z, old, new, held, 3.0, *stored, squares, 0.8)
    s, y = 3 * (z - x), 3 * (new - old) * ~(held & still)
    assert_allclose(stored, [s, y], rtol=4 * np.finfo(dtype).eps, atol=1e-14)
    close(squares, 0.8 * before + np.array([s, y])[:rows] ** 2)
    close(found, (s @ s, y @ y, size - (held & still).sum()))


@sizes
def test_estimate_inverse(rng, size):
    squares, held, h = rng.lognormal(0, 2, (2, size)), rng.random(size) < 0.3, np.full(size, 7.0)
    pairs.estimate_inverse(0, size, squares, 0.1, 0.2, 0.5, 3.0, held, h)
    ratio = (squares[0] + 0.1) / (squares[1] + 0.2)
    close(h, np.where(held, 7, np.sqrt(ratio / ratio.clip(0.5, 3))))


@pytest.mark.parametrize("size", [0, 1, 37])
@pytest.mark.parametrize("count", range(10))
def test_add_gram(rng, size, count):
    rows, weights, out = rng.normal(size=(count, size + 3)), rng.normal(size=size), np.ones((9, 9))
    pairs.add_gram(rows, count, weights, size, 3, out)
    expected = np.ones((9, 9))
    expected[:count, :count] += np.tril((rows[:, 3:] * weights) @ rows[:, 3:].T)
    close(out, expected)


@sizes
@shared_or_not
@precisions
@pytest.mark.parametrize("count", [0, 1, 5, 7])
def test_multiply(rng, size, shared, dtype, count):
    stored, g = rng.normal(size=(2, 7, size)).astype(dtype), rng.normal(size=size)
    (h, packed), held = inverse_diagonal(rng, size, shared), rng.random(size) < 0.3
    pull, out, scratch = g * ~held, np.full((12, 7), np.nan), np.empty((4, min(size, BLOCK)))
    g[held] = np.inf  # What is held must not count, whatever it is.
    pairs.multiply(0, size, *stored, count, 3, g, held, packed, not shared, scratch, out)
    (S, Y), newest = stored[:, :count].astype(float), stored[1, 3].astype(float)
    close(out[-5:-1, :count], [S @ pull, Y @ (h * pull), S @ newest, Y @ newest])
    close(out[-1, 0], pull @ (h * pull))
    if not shared:
        close(out[:count, :count], np.tril((Y * h * ~held) @ Y.T))


@sizes
@shared_or_not
@precisions
@pytest.mark.parametrize(("count", "odd"), [(0, 0.0), (1, np.nan), (5, 0.0), (8, 0.0)])
def test_descend(rng, size, shared, dtype, count, odd):
    lower, upper, bounds, x = box_and_point(rng, size, shared)
    stored, g = rng.normal(size=(2, 9, size)).astype(dtype), rng.normal(size=size)
    (h, packed), (held, watched) = inverse_diagonal(rng, size, shared), rng.random((2, size)) < 0.3
    weights, out, near = rng.normal(size=18) / 20, np.empty(size), np.empty(size, np.int8)
    stored[:, count:] = weights[2 * count :] = np.nan
    g[-1:], held[-1:] = odd, False
    given = *stored, count, weights, packed, g, 0.1, held, x, *bounds, watched
    slope, crossed, length = pairs.descend(0, size, *given, out, near)
    d = (weights[: 2 * count] @ interleaved(*stored[:, :count], h) - 0.1 * h * g) * ~held
    expected = np.clip(x + d, lower, upper)
    room = np.minimum(expected - lower, upper - expected)
    close(out, expected)
    assert_array_equal(out == lower, expected == lower)
    likely = room <= 3 * (abs(d) + abs(0.1 * h * g))
    clear = ~np.isclose(room, abs(d)) | (room == 0)
    assert_array_equal(near[clear], np.where(~watched & (room <= abs(d)), 2, likely)[clear])
    assert crossed == (~watched & ((x + d < lower) | (x + d > upper))).sum()
    close([slope, length], [g @ (expected - x), np.abs(expected - x).max(initial=0)])


@sizes
@shared_or_not
@precisions
def test_gather_and_room_left(rng, size, shared, dtype):
    S, Y = rng.normal(size=(2, 3, size)).astype(dtype)
    (h, packed), where = inverse_diagonal(rng, size, shared), np.flatnonzero(rng.random(size) < 0.5)
    columns, room, P = (
        np.empty((5, len(where))),
        np.empty((2, len(where))),
        interleaved(S, Y, h)[:4],
    )
    pairs.gather(S, Y, 2, packed, where, columns)
    close(columns, np.vstack([P, 1 / h])[:, where])
    lower, upper, packed, x = box_and_point(rng, size, shared)
    weights, g = rng.normal(size=4), rng.normal(size=size)
    compact.room_left(where, columns, weights, g, 0.5, x, *packed, room)
    close(room, (np.array([lower, upper]) - (x + weights @ P - h * g / 2))[:, where])


def test_a_span_leaves_the_other_variables_alone(rng):
    size, span = 3 * BLOCK + 9, slice(BLOCK, 2 * BLOCK + 3)
    lower, upper, packed, x = box_and_point(rng, size, shared=True)
    g, out, none = rng.normal(size=size), np.full(size, 9.0), np.zeros(size, bool)
    no_pairs = *np.empty((2, 1, size)), 0, np.empty(2), np.ones(BLOCK)
    given = *no_pairs, g, 1.0, none, x, *packed, none, out, np.empty(size, np.int8)
    pairs.descend(span.start, span.stop, *given)
    expected = np.full(size, 9.0)
    expected[span] = np.clip(x - g, lower, upper)[span]
    assert_array_equal(out, expected)


@pytest.mark.parametrize("with_gram", [False, True])
@pytest.mark.parametrize("newest", [0, 3])
def test_file_products(rng, newest, with_gram):
    products, pinned, cross, plain = (
        rng.random(shape) for shape in [(9, 4), (8, 8), *[(4, 4)] * 2]
    )
    gram, crossed, plainer = products[:4].copy(), cross.copy(), plain.copy()
    least = compact.file_products(products, pinned, 4, newest, True, with_gram, 2, cross, plain)
    crossed[newest], crossed[:, newest] = 0, products[-3]
    plainer[newest] = plainer[:, newest] = products[-2]
    gram = gram if with_gram else plainer - pinned[1::2, 1::2]
    close([cross, plain, np.tril(products[:4])], [crossed, plainer, np.tril(gram)])
    close(least, np.diag(gram + pinned[1::2, 1::2])[[newest, newest - 1]].min())


@pytest.mark.parametrize("pinning", ["none", "held", "face"])
@pytest.mark.parametrize(("count", "oldest"), [(0, 0), (1, 0), (4, 0), (5, 2)])
def test_assemble_and_solve(rng, count, oldest, pinning):
    size, shift, age = 2 * count, 3.0, (np.arange(count) - oldest) % max(count, 1)
    S = rng.normal(size=(count, 30))
    Y, g, b = S * rng.uniform(1, 9, 30), rng.normal(size=30), rng.normal(size=30)
    P, held = interleaved(S, Y, np.ones(30)), np.arange(30) < (0 if pinning == "none" else 8)
    cross, on_face = S @ Y.T * (age[:, None] <= age), np.arange(30) >= 25
    products = np.zeros((count + 5, max(count, 1)))
    products[:count, :count] = np.tril((Y * ~held) @ Y.T)
    products[-5:-3, :count] = S @ (g * ~held), Y @ (g * ~held)
    K = (P * held) @ P.T
    pinned, face, rhs = np.tril(K), np.empty((0, 0)), P @ (g * ~held) / -shift
    K[::2, 1::2] -= cross
    K[1::2, ::2] -= cross.T
    K[1::2, 1::2] -= Y @ Y.T + shift * np.diag(cross.diagonal())
    if pinning == "face":
        extended = np.vstack([P, b])
        face, rhs = np.tril((extended * on_face) @ extended.T), P @ (b * on_face)
        K += (P * on_face) @ P.T
    system, (units, weights) = np.empty((size + 2, size + 1)), np.empty((2, size))
    lengths = (S * S).sum(axis=1)
    compact.assemble(products, pinned, face, cross, lengths, count, oldest, shift, units, system)
    scaled = system[:size, :size].copy()
    growth, triangular = compact.solve(system, units, count, oldest, weights)
    close(weights, np.linalg.solve(K, rhs))
    assert triangular == (pinning == "none" or not count)
    norm = np.abs(np.linalg.inv(scaled)).sum(axis=1).max(initial=0)
    assert norm / 10 <= growth <= 10 * size * norm


@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_singular_or_nan_system_shows_in_the_estimate(entry):
    growth, _ = compact.solve(np.full((4, 3), entry), np.ones(2), 1, 0, np.empty(2))
    assert not growth < np.inf


@pytest.mark.parametrize("size", [0, 1, 200])
def test_reface(rng, size):
    columns, weights = np.vstack([rng.normal(size=(4, size)), rng.random(size)]), rng.random(4)
    room = np.sort(rng.normal(size=(2, size)), axis=0)
    old = rng.integers(-1, 2, size).astype(np.int8)
    room[0, old == 1], room[1, old == -1] = -np.inf, np.inf
    sides, changed, face = old.copy(), np.empty((5, size)), np.zeros((5, 5))
    count = compact.reface(columns, weights, 4, room, sides, changed, face)
    moves = weights @ columns[:4]
    assert_array_equal(sides, (moves > room[1]) * 1 - (moves < room[0]))
    which = sides != old
    assert count == which.sum()
    close(changed[:4, :count], columns[:4, which])
    close(changed[4, :count], ((abs(sides) - abs(old)) * columns[4])[which])
    new_b, old_b = (np.choose(side + 1, [room[0], 0, room[1]]) for side in (sides, old))
    close(face[4, :4], columns[:4] @ ((new_b - old_b) * columns[4]))
