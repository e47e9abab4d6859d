"""On seeded problems with known answers, no success is 1% above the least f.

The sizes lie on both sides of those at which the solver changes its way: 50 free variables for a
whole look, 200 for the search for a pattern, 400 for a measured Hessian and for reading an
operator, and 500 for factorising a dense A at once.
"""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

import pnkhb
from pnkhb._curvature.sources import Measured
from pnkhb._parallel.reducer import SERIAL
from pnkhb._problem.box import read_bounds
from pnkhb._problem.evaluator import Evaluator
from pnkhb._problem.options import Options
from validation._commands.regress.families import kink
from validation.problems import Torsion

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
TIMES = np.linspace(0, 5, 60)


def squares(A, b, door, bounds=(-np.inf, np.inf)):
    """‖Ax − b‖²/2 through one of the doors, from 0. Returns the result and its f."""
    x0 = np.zeros(A.shape[1])
    if door in ("dense", "sparse", "operator"):
        form = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}
        result = pnkhb.lsq_linear(form[door](A), b, bounds, max_iter=3000)
    elif door in ("fit", "fit-values"):
        jac = (lambda x: A) if door == "fit" else "2-point"
        result = pnkhb.least_squares(lambda x: A @ x - b, x0, jac, bounds, max_nfev=2000)
    else:
        given = {
            "values": {"maxfev": 200_000},
            "gradient": {"jac": lambda x: (A @ x - b) @ A},
            "hessp": {"jac": lambda x: (A @ x - b) @ A, "hessp": lambda x, v: (A @ v) @ A},
            "hess": {"jac": lambda x: (A @ x - b) @ A, "hess": lambda x: A.T @ A},
        }[door]
        result = pnkhb.minimize(
            lambda x: np.sum((A @ x - b) ** 2) / 2,
            x0,
            bounds=Bounds(*bounds),
            maxiter=3000,
            **given,
        )
    return result, np.sum((A @ result.x - b) ** 2) / 2


def least_cost(A, b):
    lengths = np.linalg.norm(A, axis=0)
    return np.sum((A / lengths @ np.linalg.lstsq(A / lengths, b, rcond=1e-15)[0] - b) ** 2) / 2


def collinear(random, n, door):
    """Two nearly equal columns, whose difference explains most of what the others leave."""
    m, gap, noise = 3 * n + 60, 10 ** random.uniform(-8, -3), 10 ** random.uniform(-4, -1)
    A, z = random.standard_normal((m, n)), random.standard_normal(m)
    A[:, 1] = A[:, 0] + gap * z
    b = A @ random.standard_normal(n) + noise * (2 * z + random.standard_normal(m))
    A, b = A / m**0.5, b / m**0.5
    return *squares(A, b, door), least_cost(A, b)


def collinear_on_a_bound(random, n, door):
    """The same under x ≥ 0, where one of the two columns may rest on its bound."""
    m, gap = 3 * n + 60, 10 ** random.uniform(-5, -3)
    A, z = random.standard_normal((m, n)), random.standard_normal(m)
    A[:, 1] = A[:, 0] + gap * z
    truth = random.uniform(0.5, 2, n) * (random.random(n) < 0.8)
    truth[:2] = 0.0, 3.0
    b = A @ truth + gap * random.standard_normal(m)
    A, b = A / m**0.5, b / m**0.5
    return *squares(A, b, door, (0, np.inf)), optimize.nnls(A, b, maxiter=100 * n)[1] ** 2 / 2


def heavy_rows(random, n, door):
    """A few equations are enforced by weights of up to 1e9."""
    A = np.vstack([np.eye(n), np.diff(np.eye(n), axis=0)])
    truth = 1 + np.sin(np.arange(n) / 7)
    b = A @ truth + 0.1 * random.standard_normal(len(A))
    heavy = 10 ** random.uniform(4, 9) * (random.random((2, n)) < 0.5)
    A, b = np.vstack([heavy, A]), np.r_[heavy @ truth, b]
    return *squares(A, b, door), least_cost(A, b)


def polynomial(random, n, door):
    """A polynomial in a raw abscissa, such as the year."""
    low, degree = random.choice([0, 10, 300, 2000]), int(random.integers(2, 7))
    t = low + np.linspace(0, random.choice([1, 20]), 100)
    y = np.sin(7 * (t - low) / np.ptp(t)) + 1e-3 * random.standard_normal(100)
    least = np.sum((np.polynomial.Polynomial.fit(t, y, degree)(t) - y) ** 2) / 2
    return *squares(np.vander(t, degree + 1), y, door), least


def large_data(random, n, door):
    A = 10 ** random.uniform(2, 6) * random.random((2 * n + 50, n))
    b = A @ random.uniform(100, 1000, n) + A.max() * random.standard_normal(len(A))
    return *squares(A, b, door), least_cost(A, b)


def faint_noise(random, n, door):
    """The least f is tiny, but it is not 0."""
    A = random.standard_normal((2 * n + 50, n)) * np.geomspace(1, 0.1, n)
    b = A @ random.standard_normal(n) + 10 ** random.uniform(-6, -4) * random.standard_normal(
        len(A)
    )
    return *squares(A, b, door), least_cost(A, b)


def minimise(fun, x0, door, **options):
    """`fun` gives f and its gradient."""
    if door == "values":
        result = pnkhb.minimize(lambda x: fun(x)[0], x0, maxfev=200_000, **options)
    else:
        result = pnkhb.minimize(fun, x0, jac=True, maxiter=3000, **options)
    return result, result.fun


def saddle(random, n, door):
    """A start at a stationary point, where a few rotated directions curve downward."""
    turn, curvatures = np.linalg.qr(random.standard_normal((n, n)))[0], random.uniform(0.5, 5, n)
    curvatures[: int(random.integers(1, 3))] = -(10 ** random.uniform(-1, 0.5))

    def fun(x):
        z = turn @ x
        return 1 + curvatures @ z**2 / 2 + np.sum(z**4) / 400, (curvatures * z + z**3 / 100) @ turn

    least = 1 - 25 * np.sum(np.minimum(curvatures, 0) ** 2)
    return *minimise(fun, np.zeros(n), door), least


def saddle_in_other_units(random, n, door):
    """The same start at 0, which says nothing of how large the variables are."""
    unit, A = 10 ** random.uniform(-9 if n < 50 else -7, 9), random.standard_normal((8 * n, n))
    data = (A @ random.standard_normal(n)) ** 2

    def fun(x):
        misfit = (waves := A @ x / unit) ** 2 - data
        return 1 + np.mean(misfit**2) / 4, (misfit * waves) @ A / unit / len(A)

    result, value = minimise(fun, np.zeros(n), door)
    polished = optimize.minimize(lambda z: fun(z * unit)[0], result.x / unit + 1e-3)
    return result, value, polished.fun


def factorise(random, n, door, *, columns, rank, noise, start):
    data = random.random((n, rank)) @ random.random((rank, columns))
    data += noise * random.random((n, columns))

    def fun(x):
        right, left = np.split(x, [rank * columns])
        left, right = left.reshape(n, rank), right.reshape(rank, columns)
        misfit = left @ right - data
        return np.sum(misfit**2) / 2, np.r_[(left.T @ misfit).ravel(), (misfit @ right.T).ravel()]

    least = np.sum(np.linalg.svd(data)[1][rank:] ** 2) / 2
    return *minimise(fun, np.full(rank * (columns + n), start), door), least


def factors_from_zero(random, n, door):
    """Once the first is found, f is straight along each of the others."""
    return factorise(random, n, door, columns=4, rank=2, noise=0.05, start=0.0)


def factors_all_alike(random, n, door):
    """Most directions are flat where the factors are all the same."""
    return factorise(random, n, door, columns=5, rank=4, noise=0.03, start=1.0)


def buckling(random, n, door):
    """A stiff string at 0, where only its smoothest few modes curve downward."""
    stiffness, bounds = random.uniform(0.01, 0.06) * n**2, Bounds(random.choice([0, -np.inf]), 2)

    def fun(x):
        strains = np.diff(x, prepend=0, append=0)
        energy = stiffness * strains @ strains / 2 + np.sum((x**2 - 1) ** 2) / 4
        return energy, x * (x**2 - 1) - stiffness * np.diff(strains)

    result, value = minimise(fun, np.zeros(n), door, bounds=bounds)
    start = result.x + 1e-2 * np.sin(np.linspace(0, np.pi, n))
    return result, value, optimize.minimize(fun, start, jac=True, bounds=bounds).fun


def saddle_beside_a_symmetry(random, n, door):
    """A Rayleigh quotient at an eigenvector, along which it has no curvature but rounding."""
    values = np.sort(random.uniform(1, 3, n))

    def fun(x):
        quotient = values @ x**2 / (x @ x)
        return quotient, 2 * (values - quotient) * x / (x @ x)

    def hess(x):
        quotient, slopes = fun(x)
        return (
            2 * (np.diag(values - quotient) - np.outer(x, slopes) - np.outer(slopes, x)) / (x @ x)
        )

    given = {"hess": hess} if door == "hess" else {}
    return *minimise(fun, np.eye(n)[random.integers(1, n)], door, **given), values[0]


def at_a_corner(fun, random, n, door, bounds):
    """From 0. The least f is the lowest that SciPy reaches from beside the answer."""
    result, value = minimise(fun, np.zeros(n), door, bounds=bounds)
    starts = result.x + 1e-3 * random.standard_normal((3, n))
    return (
        result,
        value,
        min(optimize.minimize(fun, x, jac=True, bounds=bounds).fun for x in starts),
    )


def saddle_in_a_corner(random, n, door):
    """Every slope is 0, and the bounds block both senses of each eigenvector."""
    half = random.standard_normal((n, n))
    hessian = half + half.T + random.uniform(1.2, 2.2) * n**0.5 * np.eye(n)
    return at_a_corner(
        lambda x: (1 + x @ hessian @ x / 2, hessian @ x), random, n, door, Bounds(0, 1)
    )


def largest_cut(random, n, door):
    """A graph's angles end on their bounds, where slopes and even f may be 0 but for rounding."""
    links = np.triu(random.random((n, n)) < 3 / n, 1)

    def fun(x):
        pulls = links * np.sin(gaps := x[:, None] - x)
        return np.sum(links * np.cos(gaps)) + n, pulls.sum(axis=0) - pulls.sum(axis=1)

    return at_a_corner(fun, random, n, door, Bounds(0, np.pi))


def bilinear_cut(random, n, door):
    """The first move leaves some variables at 1e-16, on a saddle of their own."""
    links = np.triu(random.random((n, n)) < 4 / n, 1) * 1.0
    links += links.T
    return at_a_corner(lambda x: (x @ links @ x / 2, links @ x), random, n, door, Bounds(-1, 1))


def equal_components(random, n, door):
    """A mixture of two normal laws that start as one. Its weights have a symmetry too."""
    data = np.r_[random.normal(0, 0.6, 60), random.normal(3, 1.0, 60)][:, None]

    def value(x):
        laws = np.exp(x[:2] - (data - x[2:4]) ** 2 / x[4:] ** 2 / 2) / x[4:]
        return -np.log(laws.sum(axis=1) / np.exp(x[:2]).sum()).sum()

    def fun(x):
        return value(x), np.array([value(x + 1e-30j * unit).imag for unit in np.eye(6)]) * 1e30

    bounds = Bounds([-np.inf] * 4 + [0.2] * 2, np.inf)
    result, reached = minimise(fun, [0, 0, 0, 0, 1, 1], door, bounds=bounds)
    start = result.x + 1e-3 * random.standard_normal(6)
    return result, reached, optimize.minimize(fun, start, jac=True, bounds=bounds, tol=1e-12).fun


def unlike_units(random, n, door):
    """A quadratic whose condition is 100 but for its units."""
    turn, unit = np.linalg.qr(random.standard_normal((n, n)))[0], 10 ** random.uniform(-4, 4, n)
    hessian, answer = turn * np.logspace(0, -2, n) @ turn.T, random.uniform(0.5, 2, n)

    def fun(x):
        slope = hessian @ (error := x / unit - answer)
        return 1 + error @ slope / 2, slope / unit

    return *minimise(fun, np.zeros(n), door), 1.0


def valley_among_easy(random, n, door):
    """Two close decays with a little noise, beside variables that are solved at once."""
    t, right = np.linspace(0, 1.2, 24), np.array([1.0, 1.5, 2.0, 2 * random.uniform(1.3, 2)])

    def residuals(p):
        return np.exp(-np.outer(t, p[2:4])) @ p[:2] - data

    data = np.exp(-np.outer(t, right[2:])) @ right[:2] + 1e-5 * random.standard_normal(24)

    def fun(x):
        decays, r, easy = np.exp(-np.outer(t, x[2:4])), residuals(x), x[4:] - 1
        return (r @ r + easy @ easy) / 2, np.r_[r @ decays, -x[:2] * ((r * t) @ decays), easy]

    x0 = np.r_[right * random.uniform(0.7, 1.4, 4), np.zeros(n)]
    # The rates may merge at another local minimum, so the least f is the one that SciPy goes on to.
    result, value = minimise(fun, x0, door)
    return result, value, optimize.least_squares(residuals, result.x[:4], **TIGHT).cost


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2]


def decay_slopes(p):
    return np.c_[np.exp(-p[1] * TIMES), -p[0] * TIMES * np.exp(-p[1] * TIMES), np.ones(60)]


def fit_decay(random, door, x0, model=decay, baseline=0.0, spoilt=None, **loss):
    """A result is judged by the clean model, without the point that is `spoilt`."""
    clean = decay([2, random.uniform(0.8, 2), 0.5]) + 0.02 * random.standard_normal(60)
    data, good = clean + baseline, np.ones(60, bool)
    if spoilt is not None:
        data[17], good[17] = spoilt, False

    def residuals(p):
        return model(p) + baseline - data

    if door == "values":
        result = pnkhb.minimize(lambda p: np.sum(residuals(p) ** 2) / 2, x0, maxfev=20_000)
    else:
        jac = decay_slopes if door == "fit" else "2-point"
        result = pnkhb.least_squares(residuals, x0, jac, max_nfev=2000, **loss)
    costs = (
        optimize.least_squares(lambda p: (decay(p) - clean)[good], x, **limit, **loss).cost
        for x, limit in ((result.x, {"max_nfev": 1}), ([2, 1.3, 0.5], TIGHT))
    )
    return result, *costs


def rounded_model(random, n, door):
    decimals = int(random.integers(3, 9))
    return fit_decay(random, door, np.ones(3), lambda p: decay(p).round(decimals))


def large_baseline(random, n, door):
    return fit_decay(random, door, np.ones(3), baseline=10 ** random.uniform(6, 13))


def fill_value(random, n, door):
    loss = {"loss": random.choice(["cauchy", "arctan"]), "f_scale": 0.1}
    return fit_decay(random, door, [1.5, 1, 0.7], spoilt=10 ** random.uniform(6, 36), **loss)


def tiny_amplitude(random, n, door):
    return fit_decay(random, door, [10 ** random.uniform(-12, -2), *random.uniform(0.5, 2, 2)])


def tiny_data(random, n, door):
    """Data in SI units from a start of 1, so that f is all but 0 long before the rate is right.

    An odd n adds an offset to the model, and one above 1 adds bounds.
    """
    unit, size = 10 ** random.uniform(-27, -7), 2 + n % 2
    bounds, x0 = (0 if n > 1 else -np.inf, np.inf), np.ones(size)
    clean = decay([2, random.uniform(0.8, 2), n % 2]) + 0.02 * random.standard_normal(60)

    def residuals(p, unit=unit):
        return decay([*p, 0]) - unit * clean

    def slopes(p):
        return decay_slopes(p)[:, :size]

    if door in FITS:
        result = pnkhb.least_squares(residuals, x0, slopes if door == "fit" else "2-point", bounds)
    else:
        jac = None if door == "values" else lambda p: residuals(p) @ slopes(p)
        result = pnkhb.minimize(
            lambda p: np.sum(residuals(p) ** 2) / 2, x0, (), jac, bounds=Bounds(*bounds), maxfev=9e3
        )
    least = optimize.least_squares(residuals, x0, args=(1,), **TIGHT).cost
    return result, np.sum((residuals(result.x) / unit) ** 2) / 2, least


def tiny_regression(random, n, door):
    A = random.standard_normal((2 * n + 50, n))
    b = A @ random.standard_normal(n) + random.standard_normal(len(A))
    unit = 10 ** random.uniform(-30, -7)

    def fun(x):
        return (r := A @ x - unit * b) @ r / 2, r @ A

    result, value = minimise(fun, np.ones(n), door)
    return result, value / unit**2, least_cost(A, b)


def wave_from_zero(random, n, door):
    """At 0 only the offset has any effect, and the phase has none but rounding."""
    data = np.sin(random.uniform(0.5, 0.7) * TIMES + random.uniform(-1, 1))
    data += 0.5 + 0.03 * random.standard_normal(60)

    def residuals(p):
        return p[0] * np.sin(p[1] * TIMES + p[2]) + p[3] - data

    def slopes(p):
        along = p[0] * np.cos(angle := p[1] * TIMES + p[2])
        return np.c_[np.sin(angle), along * TIMES, along, np.ones(60)]

    result = pnkhb.least_squares(residuals, np.zeros(4), slopes, max_nfev=300)
    return result, result.cost, optimize.least_squares(residuals, result.x + 1e-3, slopes).cost


def round_spot(random, n, door):
    """An ellipse that starts as a circle, so that its angle has no effect but rounding."""
    u, v = random.standard_normal((2, 100))

    def spot(p):
        along, across = u * np.cos(p[3]) + v * np.sin(p[3]), v * np.cos(p[3]) - u * np.sin(p[3])
        return p[0] * np.exp(-((along / p[1]) ** 2) - (across / p[2]) ** 2)

    def slopes(p):
        return np.transpose([spot(p + 1e-30j * unit).imag for unit in np.eye(4)]) * 1e30

    data = spot(truth := [2, 2, 0.7, random.uniform(0.2, 1.3)]) + 0.01 * random.standard_normal(100)
    jac = slopes if door == "fit" else "2-point"
    result = pnkhb.least_squares(lambda p: spot(p) - data, [1, 1, 1, 0], jac)
    assert abs(result.x[3]) < 20
    return result, result.cost, optimize.least_squares(lambda p: spot(p) - data, truth).cost


def beside_nan(random, n, door):
    """The model has no value a little beyond the best rate."""
    wall = random.uniform(2.1, 2.4)
    x0 = [random.uniform(0.2, 1), random.uniform(0.7, 2), 1]
    return fit_decay(random, door, x0, lambda p: decay(p) + (0 if p[1] < wall else np.nan))


def single_precision(random, n, door):
    A = random.standard_normal((3 * n + 20, n)).astype("f4")
    b = (A @ random.standard_normal(n) + random.standard_normal(len(A))).astype("f4")

    def fun(x):
        residuals = A @ x.astype("f4") - b
        return residuals @ residuals / 2, residuals @ A

    return *minimise(fun, np.zeros(n), door), least_cost(A.astype(float), b.astype(float))


def absolute_values(random, n, door):
    """A kink stalls a run, and makes a difference of the gradient show a huge curvature."""
    A, b = random.standard_normal((3 * n, n)), random.standard_normal(3 * n)
    rows = np.block([[A, -np.eye(3 * n)], [-A, -np.eye(3 * n)]])
    least = optimize.linprog([0] * n + [1] * 3 * n, rows, np.r_[b, -b], bounds=(None, None)).fun
    call = (lambda x: (np.abs(A @ x - b).sum(), np.sign(A @ x - b) @ A)), np.zeros(n), door
    return *minimise(*call), least


SMALL, FITS = (5, 45, 60), ("fit", "fit-values")
CASES = [
    # The family, its doors, its sizes, and the share of its runs that must succeed.
    (collinear, ("gradient", "hessp", "hess"), (*SMALL, 210, 410), 0.5),
    (collinear, ("values", *FITS), (5, 20), 0.5),
    (collinear, ("dense", "operator"), (20, 390, 410, 510), 1),
    (collinear_on_a_bound, ("gradient", "hessp", "dense", "operator"), (*SMALL, 410), 0.9),
    (heavy_rows, ("gradient", "hess", "dense", "sparse", "operator", "fit"), (8, 60, 410), 0.5),
    (heavy_rows, ("values", "fit-values"), (8,), 0),
    (polynomial, ("values", "gradient", "hess", "dense", *FITS), (0, 1, 2), 0.3),
    (large_data, ("gradient", "hessp", "dense", "operator", "fit"), (*SMALL, 410), 1),
    (large_data, ("values", "fit-values"), (5,), 1),
    (faint_noise, ("gradient", "hessp", "operator", "fit"), (*SMALL, 410), 1),
    (saddle, ("gradient",), (2, 11, 45, 60, 410), 1),
    (saddle, ("values",), (2, 11, 45), 1),
    (saddle_in_other_units, ("gradient",), (2, 3, 11, 45, 60), 0.9),
    (factors_from_zero, ("gradient",), (4, 5, 6, 7, 12, 30), 1),
    (factors_from_zero, ("values",), (4, 5), 0.5),
    (factors_all_alike, ("gradient",), (6, 30, 150), 1),
    (buckling, ("gradient",), (10, 45, 60, 410), 1),
    (saddle_beside_a_symmetry, ("gradient", "hess"), (5, 6, 7, 45, 60), 1),
    (saddle_in_a_corner, ("gradient",), (6, 45, 60, 150, 410), 1),
    (largest_cut, ("gradient",), (6, 12, 25), 1),
    (equal_components, ("gradient",), (0, 1, 2), 1),
    (unlike_units, ("gradient",), (*SMALL, 390, 410, 1100), 1),
    (valley_among_easy, ("gradient",), (0, 40, 60, 410, 3000), 0.8),
    (rounded_model, ("values", *FITS), (0, 1), 0),
    (large_baseline, ("values", *FITS), (0, 1), 0),
    (fill_value, FITS, (0, 1), 1),
    (tiny_amplitude, FITS, (0, 1), 1),
    (tiny_data, ("gradient", *FITS), range(4), 1),
    # With a free offset, f alone can end on the plateau where the decay has become a line.
    (tiny_data, ("values",), (0, 2, 3), 0.5),
    (tiny_regression, ("gradient",), (*SMALL, 410), 1),
    (wave_from_zero, ("fit",), range(3), 1),
    (round_spot, FITS, (0, 1), 1),
    (beside_nan, FITS, (0, 1), 1),
    (single_precision, ("gradient",), (*SMALL, 410), 1),
    (absolute_values, ("gradient",), (2, 8, 60), 0),
    (absolute_values, ("values",), (2, 8), 0),
]


def runs(family, doors, sizes, seeds):
    """For each run: its name, its result, and whether its f is within 1% of the least."""
    for door in doors:
        for n in sizes:
            for seed in seeds:
                result, value, least = family(np.random.default_rng([seed, n]), n, door)
                yield (door, n, seed), result, value <= least + 0.01 * abs(least)


@pytest.mark.parametrize(
    ("family", "doors", "sizes", "share"),
    CASES,
    ids=[f"{family.__name__}-{doors[0]}" for family, doors, _, _ in CASES],
)
def test_no_success_is_false(family, doors, sizes, share):
    found = list(runs(family, doors, sizes, range(2)))
    assert not [name for name, result, right in found if result.success and not right]
    # Giving up would pass the test above.
    assert sum(result.success for _, result, _ in found) >= share * len(found)


def test_the_errors_of_differences_are_not_taken_for_a_valley_s_curvature():
    found = [*runs(collinear, ["values"], [3], [*range(100, 151), 1458])]
    found += runs(collinear, ["values"], [5, 8], [702, 1004, 1254])
    assert not [name for name, result, right in found if result.success and not right]


def test_rounding_neither_holds_a_variable_on_its_bound_nor_shrinks_it_at_a_saddle():
    found = [*runs(bilinear_cut, ["gradient"], [6, 40], range(12))]
    found += runs(largest_cut, ["gradient"], [40], range(2, 6))
    assert all(result.success and right for _, result, right in found)


@pytest.mark.parametrize("options", [{"hess_sparsity": False}, {"rank": 4}])
def test_the_rows_of_a_uniform_grid_are_not_taken_for_unlike_units(options):
    """Random signs cancel exactly in some rows, and a scaling from those would stall the run."""
    problem = Torsion(side=300)
    result = pnkhb.minimize(
        problem.fun_and_jac, problem.x0, jac=True, bounds=problem.bounds, maxiter=230, **options
    )
    assert "measured" not in result.state
    assert result.nfev < 1.15 * result.nit


def test_a_singular_minimiser_does_not_have_its_hessian_measured_after_every_step():
    powers, lower = 2 * (1 + np.arange(36) % 4), np.where(np.arange(36) < 8, 0.1, -np.inf)
    result = pnkhb.minimize(
        lambda x: (np.sum(x**powers), powers * x ** (powers - 1)),
        np.full(36, 0.9),
        jac=True,
        bounds=Bounds(lower, np.inf),
    )
    assert result.success
    assert result.nfev < 330


def test_a_variable_that_leaves_its_bound_costs_a_fresh_hessian_one_gradient():
    evaluator = Evaluator(
        lambda x: x @ x, (), lambda x: 2 * x, None, None, read_bounds(None, 30), Options(), SERIAL
    )
    evaluator.remember(first := evaluator.at(np.ones(30)))
    source, held = Measured(evaluator, np.inf), np.arange(30) == 7
    source.read(first, held)
    second, spent = evaluator.at(np.full(30, 0.5)), evaluator.budget.njev
    source.learn(first, second)
    matrix = source.read(second, np.zeros(30, bool)).matrix.matrix
    assert evaluator.budget.njev == spent + 1
    assert np.allclose(matrix, 2 * np.eye(30), atol=1e-6)


def test_pairs_that_are_all_but_orthogonal_do_not_end_a_run_in_an_exception():
    ((_, result, right),) = runs(heavy_rows, ["gradient"], [60], [30])
    assert right or not result.success


ZEROS = {
    "a line through the origin": (lambda x: np.c_[TIMES, np.ones(60)] @ x, 30),
    "a singular root": (lambda x: x**2, 80),
    "a root that rounding moves": (lambda x: np.sin(x + np.pi), 50),
    "corrections to nominal values": (
        lambda x: decay([1.1 + x[0], 0.7 + x[1], 0]) - 1.1 / np.exp(0.7 * TIMES),
        60,
    ),
}


@pytest.mark.parametrize("lower", [-np.inf, 0])
@pytest.mark.parametrize("name", ZEROS)
def test_an_answer_of_zero_is_not_taken_for_tiny_data(name, lower):
    residuals, most = ZEROS[name]
    fit = pnkhb.least_squares(residuals, [0.6, 0.3], bounds=(lower, np.inf))
    plain = pnkhb.minimize(lambda x: np.sum(residuals(x) ** 2), [0.6, 0.3], bounds=Bounds(lower))
    for result in (fit, plain):
        assert result.success
        assert np.abs(result.x).max() < 1e-4
        assert result.nit < most


def test_tiny_data_are_fitted_in_pieces_too():
    data = 1e-18 * (decay([2, 1.3, 0]) + 0.02 * np.random.default_rng(0).standard_normal(60))

    def fun(p):
        residuals = decay([*p, 0]) - data
        return residuals @ residuals / 2, residuals @ decay_slopes(p)[:, :2]

    whole = pnkhb.minimize(fun, [1, 1], jac=True)
    piece = pnkhb.minimize(fun, [1, 1], jac=True, maxiter=4)
    for _ in range(50):
        if piece.status is not pnkhb.Status.MAXITER:
            break
        piece = pnkhb.minimize(fun, piece.x, jac=True, maxiter=4, resume=piece)
    assert whole.success
    assert piece.success
    np.testing.assert_allclose([whole.x, piece.x], [[2e-18, 1.3]] * 2, rtol=0.03)


def test_a_stall_at_a_kink_is_no_success_however_short_the_difference_across_it():
    for seed in range(20):
        assert not pnkhb.minimize(**kink(np.random.default_rng(seed), 2)).success
