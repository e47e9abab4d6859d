"""Non-negative deblurring of a telescope image."""

import numpy as np
from scipy import fft
from scipy.optimize import Bounds

from validation.problems._joint import Quadratic, check_sizes
from validation.problems._problem import Array

_BLUR_WIDTH = 2.0
_NOISE = 0.01
_TIKHONOV = 1e-4


class Deblurring(Quadratic):
    """Minimise ‖Kx − b‖²/2 + 1e-4·‖x‖²/2 over side × side images x ≥ 0.

    K is a periodic Gaussian blur with a standard deviation of two pixels. The data b are a blurred
    synthetic sky of stars and galaxies, `truth`, with 1% noise. The start is max(b, 0).
    """

    name = "deblurring"

    def __init__(self, *, side: int = 256, seed: int = 0) -> None:
        check_sizes(side=side)
        rng = np.random.default_rng(seed)
        self._shape = (side, side)
        self.truth = _sky(side, rng).ravel()
        frequency = np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2)
        blur = np.exp(-2 * (np.pi * _BLUR_WIDTH) ** 2 * frequency)
        data = self._filter(self.truth, blur)
        data += _NOISE * np.sqrt(np.mean(data**2)) * rng.standard_normal(data.size)
        self._spectrum = blur**2 + _TIKHONOV
        self._load = self._filter(data, blur)
        self._offset = float(data @ data) / 2
        self.x0 = np.maximum(data, 0)
        self.bounds = Bounds(np.zeros(data.size), np.full(data.size, np.inf))

    def hessp(self, x: Array, v: Array) -> Array:
        return self._filter(v, self._spectrum)

    def _filter(self, image: Array, gain: Array) -> Array:
        transform = fft.rfft2(image.reshape(self._shape))
        transform *= gain
        return fft.irfft2(transform, self._shape, overwrite_x=True).ravel()


def _sky(side: int, rng: np.random.Generator) -> Array:
    """Twelve elliptical galaxies, and a star in one pixel of 500, on a black ground."""
    image = np.zeros((side, side))
    rows, columns = np.ogrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    for _ in range(12):
        row, column = rng.uniform(0.1, 0.9, 2)
        radii = rng.uniform(0.03, 0.15, 2)
        angle = rng.uniform(0, np.pi)
        first = (rows - row) * np.cos(angle) + (columns - column) * np.sin(angle)
        second = (columns - column) * np.cos(angle) - (rows - row) * np.sin(angle)
        radius = np.hypot(first / radii[0], second / radii[1])
        image += rng.uniform(0.3, 1) * np.maximum(np.exp(-2 * radius) - np.exp(-2), 0)
    stars = rng.choice(image.size, 1 + image.size // 500, replace=False)
    image.flat[stars] += rng.lognormal(0, 0.7, stars.size)
    return image
