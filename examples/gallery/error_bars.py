"""Fit a peak on a decaying background, with standard errors and a confidence band."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import approx_fprime

import pnkhb

names = ["background", "decay", "height", "centre", "width"]
t, sigma = np.linspace(0, 10, 60), 0.3


def model(p, t):
    background, decay, height, centre, width = p
    return background * np.exp(-decay * t) + height * np.exp(-(((t - centre) / width) ** 2) / 2)


truth = [5, 0.3, 3, 6, 0.6]
data = model(truth, t) + np.random.default_rng(1).normal(0, sigma, t.size)

fit = pnkhb.least_squares(
    lambda p: (model(p, t) - data) / sigma,
    x0=[1, 1, 1, 5, 1],
    bounds=([0, 0, 0, 0, 0.1], [np.inf, np.inf, np.inf, 10, 3]),
)
lines = [
    f"{name} = {value:.2f} ± {error:.2f}"
    for name, value, error in zip(names, fit.x, fit.standard_errors, strict=True)
]
print(*lines, sep="\n")

# To first order, the variance of the curve at t is jᵀ·covariance·j, with j its gradient in p.
fine = np.linspace(0, 10, 300)
slopes = approx_fprime(fit.x, model, 1e-7, fine)
curve, spread = model(fit.x, fine), np.sqrt(np.sum(slopes @ fit.covariance * slopes, axis=1))

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
ax.errorbar(t, data, sigma, fmt=".", color="0.4", linewidth=0.7, label="data")
ax.plot(fine, curve, label="fit")
ax.fill_between(fine, curve - 2 * spread, curve + 2 * spread, alpha=0.3, label="± 2 errors")
ax.text(0.99, 0.97, "\n".join(lines), transform=ax.transAxes, ha="right", va="top")
ax.set(xlabel="t", ylabel="signal")
ax.legend(loc="lower left")
plt.show()
