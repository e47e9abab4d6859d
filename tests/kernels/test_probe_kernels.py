"""Each pass of the test for what is left agrees with its formula in plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pnkhb._kernels import probes
from pnkhb._kernels.points import BLOCK
from pnkhb._problem.box import make_box

pytestmark = pytest.mark.parametrize("size", [0, 1, 40, BLOCK - 1, BLOCK + 1, 2 * BLOCK + 3])


def spread(random, size, zeros=0.2):
    """Numbers of both signs over many orders of magnitude, some of them 0."""
    signs = random.choice([-1, 1], size) * (random.random(size) > zeros)
    return signs * 10 ** random.uniform(-8, 8, size)


@pytest.mark.parametrize("shared", [True, False])
def test_sizes_and_room(size, shared):
    random = np.random.default_rng(size)
    lower = 0.0 if shared else random.choice([-np.inf, -1e-3, 0.0], size)
    box = make_box(lower, np.inf if shared else random.choice([np.inf, 1e5, 0.0], size), size)
    x, x0, gradient = box.clip(spread(random, size)), spread(random, size), spread(random, size)
    sizes, cautious, room = np.empty((3, size))
    probes.write_sizes(0, size, x, x0, *box.packed, sizes, cautious)
    found = probes.write_room(0, size, x, gradient, *box.packed, sizes, 1e-6, 1e-3, room)

    floor, width = np.where(x0 == 0, 1, np.minimum(abs(x0), 1)), box.upper - box.lower
    assert_array_equal(sizes, np.minimum(np.maximum(abs(x), floor), np.where(width, width, np.inf)))
    assert_array_equal(cautious, np.minimum(sizes, np.maximum(abs(x - x0), 1)))
    assert_array_equal(room, np.where(gradient > 0, x - box.lower, box.upper - x))
    low, high = x - box.lower <= 1e-6 * sizes, box.upper - x <= 1e-6 * sizes
    resting = (low & ~high & (gradient <= 1e-3)) | (high & ~low & (gradient >= -1e-3))
    assert found == (resting.sum(), (abs(gradient) * np.minimum(sizes, room)).max(initial=0))


@np.errstate(all="ignore")
def test_a_round_of_probing(size):
    random = np.random.default_rng(size)
    x, gradient, there = (spread(random, size) for _ in range(3))
    room, asked, sizes = (abs(spread(random, size, zeros)) for zeros in (0.2, 0.2, 0))
    room[::5], there[::7], there[1::7], there[2::7] = np.inf, np.nan, np.inf, gradient[2::7]
    reach, probe = asked.copy(), np.empty(size)
    moving = probes.place_probe(0, size, x, gradient, room, reach, probe)
    wanted = np.maximum(asked, 1e-15 * abs(x)) * (asked * gradient != 0)
    assert_array_equal(reach, np.minimum(wanted, room / 2))
    assert_array_equal(probe, x - np.sign(gradient) * reach)
    assert moving == np.count_nonzero(reach)

    change = np.where(np.isfinite(there), abs(there - gradient), abs(gradient))
    assert probes.compare_slopes(0, size, gradient, reach, there) == (
        (reach * change).max(initial=0),
    )
    assert_array_equal(there, change)

    after, (distances, curvatures) = reach.copy(), np.full((2, size), 7.0)
    pending = probes.read_probe(
        0, size, gradient, change, room, sizes, 1e-3, 100.0, 1e3, after, distances, curvatures
    )
    moved, factor = reach > 0, np.minimum(abs(gradient) / change, 100)
    assert_array_equal(curvatures, np.where(moved, change / reach, 7))
    assert_array_equal(distances, np.where(moved, np.minimum(reach * factor, room), 7))
    grows = moved & (factor > 2) & (reach < room / 2) & (reach < 1e3 * np.maximum(sizes, 1))
    assert_array_equal(after, np.where(grows, reach * factor, reach * (reach * change < 1e-3)))
    assert pending == np.count_nonzero(after)


def test_the_totals(size):
    random = np.random.default_rng(size)
    slopes = spread(random, size)
    distances, curvatures, sizes = (abs(spread(random, size, zeros)) for zeros in (0.2, 0, 0))
    expected = (
        abs(slopes) @ (distances * (distances > 1e-3 * sizes)) / 2,
        (curvatures * sizes**2).max(initial=0),
        -(curvatures * np.maximum(sizes, 1) ** 2)[distances > 0].min(initial=np.inf),
    )
    assert_allclose(
        probes.sum_remainder(0, size, slopes, distances, curvatures, sizes, 1e-3), expected
    )
