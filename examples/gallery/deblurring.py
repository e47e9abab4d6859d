"""Deblur a picture of stars. The bound x ≥ 0 does most of the work."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds

import pnkhb

side = 96
random = np.random.default_rng(0)
truth = np.zeros(side * side)
truth[random.choice(truth.size, 120, replace=False)] = random.uniform(0.3, 1, 120)
truth = gaussian_filter(truth.reshape(side, side), 0.7).ravel() * 3


def blur(x):  # This operator is its own transpose.
    return gaussian_filter(x.reshape(side, side), 2.5, mode="wrap").ravel()


data = blur(truth) + random.normal(0, 1e-3, truth.size)


def misfit(x, weight=1e-4):
    residual = blur(x) - data
    return (residual @ residual + weight * x @ x) / 2, blur(residual) + weight * x


free = pnkhb.minimize(misfit, data, jac=True)
bounded = pnkhb.minimize(misfit, data, jac=True, bounds=Bounds(0, np.inf))
print(bounded.message)

pictures = {"Truth": truth, "Data": data, "No bounds": free.x, "x ≥ 0": bounded.x}
figure, axes = plt.subplots(1, 4, figsize=(8, 2.3), layout="constrained")
for ax, (title, x) in zip(axes, pictures.items(), strict=True):
    error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
    ax.imshow(x.reshape(side, side), cmap="magma", vmin=-0.05, vmax=0.5)
    ax.set_title(f"{title}: error {error:.0%}" if error else title, fontsize=10)
    ax.set_axis_off()
plt.show()
