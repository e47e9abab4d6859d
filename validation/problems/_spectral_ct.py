"""Energy-windowed spectral CT: the amounts of two materials in each pixel, from photon counts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds
from scipy.sparse import csr_array, eye_array, kron, vstack
from scipy.sparse.linalg import LinearOperator

from validation._output.errors import require
from validation.problems._latest import Latest
from validation.problems._problem import Array, Problem

_UPPER = 1.5
_SMOOTHING, _SPARSITY = 1e9, 1e3
_WIDTH = 2.0  # cm
_MATERIALS = (("C5H8O2", 1.19), ("C2H3Cl", 1.38))  # acrylic and PVC; g/cm³
_WINDOWS = np.array([10, 34, 50, 64, 80, 120])  # keV; the last is the tube voltage
_LEVEL_SPACING = 2  # keV
_FILTER = 0.25  # cm of aluminium


@dataclass
class _Counts:
    transmitted: Array
    """The fraction of photons that pass: one row an energy level, one column a ray."""
    expected: Array
    """One row a window."""
    slopes: Array | None = None
    """Derivative of `expected` by each material's path length: material × window × ray."""
    curvature: Array | None = None
    """Each ray's 2×2 block of JᵀJ: material × material × ray."""


class SpectralCT(Problem):
    """‖y − (Sᵀ⊗I)exp(−(C⊗A)w)‖²/2 + γ₁‖Dw₁‖²/2 + γ₂Σw₂ over weights 0 ≤ w ≤ 1.5.

    w holds two `pixels`×`pixels` images, acrylic then PVC, of a field 2 cm wide. A has the exact
    path lengths of `pixels` parallel rays at each of `angles` angles, C the tabulated attenuation,
    and S a filtered 120 kV spectrum of `photons` a ray in five windows. y has Poisson noise. D
    takes differences of neighbours, γ₁ = 1e9 and γ₂ = 1e3.

    `hessp` is the Gauss-Newton product. `truth.reshape(shape)` gives the two images. Needs the
    `paper` extra.
    """

    name = "ct"
    exact_hessian = False

    def __init__(
        self, *, pixels: int = 64, angles: int = 180, photons: float = 5e6, seed: int = 0
    ) -> None:
        if pixels < 2:
            raise ValueError(f"pixels must be at least 2, not {pixels}")
        if angles < 1:
            raise ValueError(f"angles must be at least 1, not {angles}")
        if not 0 < photons < np.inf:
            raise ValueError(f"photons must be positive and finite, not {photons}")
        self.shape = (2, pixels, pixels)
        self.truth = _phantom(pixels).ravel()
        self.x0 = np.full(self.truth.size, 0.5)
        self.bounds = Bounds(np.zeros(self.x0.size), np.full(self.x0.size, _UPPER))
        self._rays = _WIDTH / pixels * _path_lengths(pixels, angles)
        self._back = csr_array(self._rays.T)
        self._attenuation, spectrum = _tables()
        self._spectrum = photons * spectrum
        line = eye_array(pixels - 1, pixels, k=1) - eye_array(pixels - 1, pixels)
        differences = vstack([kron(eye_array(pixels), line), kron(line, eye_array(pixels))])
        self._regulariser = csr_array(_SMOOTHING * (differences.T @ differences))
        self._roughness = csr_array(np.sqrt(_SMOOTHING) * differences)
        self._counts = Latest(self._scan, self.x0.size)
        noisy = np.random.default_rng(seed).poisson(self.predict(self.truth))
        self.data: Array = noisy.astype(float)

    def predict(self, x: Array) -> Array:
        """Expected counts for the weights x: one row a window, one column a ray."""
        return self._counts(x).expected.copy()

    def fun(self, x: Array) -> float:
        misfit = self._counts(x).expected - self.data
        first, second = np.reshape(x, self.shape)
        roughness = sum(np.sum(np.diff(first, axis=axis) ** 2) for axis in (0, 1))
        return float((np.sum(misfit**2) + _SMOOTHING * roughness) / 2 + _SPARSITY * second.sum())

    def jac(self, x: Array) -> Array:
        counts = self._counts(x)
        by_ray = np.einsum("mwr,wr->mr", self._slopes(counts), counts.expected - self.data)
        gradient = self._back_project(by_ray, x)
        gradient[gradient.size // 2 :] += _SPARSITY
        return gradient

    def hessp(self, x: Array, v: Array) -> Array:
        counts = self._counts(x)
        if counts.curvature is None:
            slopes = self._slopes(counts)
            counts.curvature = np.einsum("mwr,nwr->mnr", slopes, slopes)
        return self._back_project(np.einsum("mnr,nr->mr", counts.curvature, self._project(v)), v)

    def _residuals(self, x: Array) -> Array:
        """f + γ₂ is half their sum of squares. The constant keeps the last one smooth at 0."""
        first, second = np.reshape(x, (2, -1))
        misfit, total = self._counts(x).expected - self.data, 2 * _SPARSITY * (second.sum() + 1)
        return np.concatenate([misfit.ravel(), self._roughness @ first, [np.sqrt(total)]])

    def _jacobian(self, x: Array) -> LinearOperator:
        slopes, half, count = self._slopes(self._counts(x)), x.size // 2, self.data.size
        last = np.sqrt(_SPARSITY / 2 / (x[half:].sum() + 1))

        def forward(v: Array) -> Array:
            v = v.ravel()
            change = np.einsum("mwr,mr->wr", slopes, self._project(v)).ravel()
            return np.concatenate([change, self._roughness @ v[:half], [last * v[half:].sum()]])

        def backward(w: Array) -> Array:
            w = w.ravel()
            first, second = np.einsum("mwr,wr->mr", slopes, w[:count].reshape(self.data.shape))
            first = self._back @ first + self._roughness.T @ w[count:-1]
            return np.concatenate([first, self._back @ second + last * w[-1]])

        shape = count + self._roughness.shape[0] + 1, x.size
        return LinearOperator(shape, forward, rmatvec=backward, dtype=float)

    def _project(self, weights: Array) -> Array:
        return np.stack([self._rays @ image for image in np.reshape(weights, (2, -1))])

    def _back_project(self, by_ray: Array, weights: Array) -> Array:
        """(I⊗Aᵀ)·by_ray, plus γ₁DᵀD on the first image of `weights`."""
        smoothing = self._regulariser @ np.reshape(weights, (2, -1))[0]
        return np.concatenate([self._back @ by_ray[0] + smoothing, self._back @ by_ray[1]])

    def _scan(self, weights: Array) -> _Counts:
        transmitted = -self._attenuation.T @ self._project(weights)
        np.exp(transmitted, out=transmitted)
        return _Counts(transmitted, self._spectrum @ transmitted)

    def _slopes(self, counts: _Counts) -> Array:
        if counts.slopes is None:
            counts.slopes = (-self._attenuation[:, None] * self._spectrum) @ counts.transmitted
        return counts.slopes


def _tables() -> tuple[Array, Array]:
    """Attenuation in 1/cm (material × level), and the share of photons (window × level)."""
    xraydb = require("xraydb", "paper")
    energies = np.arange(_WINDOWS[0] + _LEVEL_SPACING / 2, _WINDOWS[-1], _LEVEL_SPACING)

    def attenuation(formula: str, density: float) -> Array:
        return xraydb.material_mu(formula, 1e3 * energies, density=density)

    # Kramers' law for the tube, hardened by the filter.
    share = (_WINDOWS[-1] / energies - 1) * np.exp(-_FILTER * attenuation("Al", 2.699))
    inside = (_WINDOWS[:-1, None] < energies) & (energies < _WINDOWS[1:, None])
    return np.array([attenuation(*each) for each in _MATERIALS]), inside * share / share.sum()


def _path_lengths(pixels: int, angles: int) -> csr_array:
    """The chord of each ray through each pixel, in pixel widths.

    Against the ray's distance from the pixel's centre the chord is a trapezoid less than 1.5
    wide, so only the two nearest rays can meet a pixel.
    """
    middle = (pixels - 1) / 2
    y, x = np.indices((pixels, pixels)).reshape(2, -1) - middle
    views = []
    for angle in np.pi * np.arange(angles) / angles:
        cos, sin = np.cos(angle), np.sin(angle)
        short, long = sorted([abs(cos), abs(sin)])
        offset = x * cos + y * sin + middle
        ray = np.floor(offset).astype(np.int32) + np.arange(2, dtype=np.int32)[:, None]
        # Along the axes the trapezoid is a box.
        ramp = ((long + short) / 2 - np.abs(ray - offset)) / max(short, 1e-12)
        hit = (ramp > 0) & (ray >= 0) & (ray < pixels)
        where = ray[hit], np.nonzero(hit)[1].astype(np.int32)
        views.append(csr_array((np.minimum(ramp[hit], 1) / long, where), (pixels, pixels**2)))
    return csr_array(vstack(views, format="csr"))


def _phantom(pixels: int) -> Array:
    """An acrylic body in a PVC shell. Each material has an insert beyond the upper bound."""
    y, x = (2 * np.indices((pixels, pixels)) + 1) / pixels - 1

    def ellipse(centre_x: float, centre_y: float, half_x: float, half_y: float) -> NDArray[np.bool]:
        return ((x - centre_x) / half_x) ** 2 + ((y - centre_y) / half_y) ** 2 <= 1

    body = ellipse(0, 0, 0.72, 0.84)
    acrylic, pvc = 1.0 * body, 1.0 * ellipse(0, 0, 0.8, 0.92) - body
    acrylic[ellipse(-0.28, -0.2, 0.22, 0.34)] = 1.8
    acrylic[ellipse(0.3, -0.2, 0.18, 0.3)] = 0.3
    for centre_x, weight in (-0.3, 0.5), (0.0, 1.8), (0.3, 1.0):
        pvc[ellipse(centre_x, 0.45, 0.1, 0.1)] = weight
    return np.stack([acrylic, pvc])
