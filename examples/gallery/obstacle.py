"""Stretch a membrane over two bumps, with the Hessian as a sparse matrix."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds

import pnkhb

side = 80
nodes = np.linspace(0, 1, side + 2)[1:-1]
s, t = np.meshgrid(nodes, nodes)
obstacle = np.maximum(
    0.5 - 9 * ((s - 0.3) ** 2 + (t - 0.5) ** 2), 0.35 - 7 * ((s - 0.75) ** 2 + (t - 0.5) ** 2)
)
second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
laplacian = sparse.kronsum(second, second, format="csr")


def energy(u):
    force = laplacian @ u
    return u @ force / 2, force


result = pnkhb.minimize(
    energy,
    np.zeros(side * side),
    jac=True,
    hess=lambda u: laplacian,
    bounds=Bounds(obstacle.ravel(), np.inf),
    curvature="hessian",
)
print(result.message, f"Steps: {result.nit}.")

figure, (section, plan) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
section.fill_between(nodes, obstacle[side // 2].clip(0), color="0.8", label="obstacle")
section.plot(nodes, result.x.reshape(side, side)[side // 2], label="membrane")
section.set(title="A section through the middle", ylim=(0, 0.55))
section.legend()

# The multiplier of each bound is the force with which the obstacle holds up that node.
force = np.ma.masked_equal(result.lower_multipliers.reshape(side, side), 0)
plan.contour(s, t, result.x.reshape(side, side), colors="0.6", linewidths=0.7)
figure.colorbar(plan.pcolormesh(s, t, force, zorder=2), label="lower_multipliers")
plan.set(title="Height, and the force of contact", aspect="equal")
plt.show()
