"""Why clipping a Newton step fails: the example of the paper's Figure 1."""

import matplotlib.pyplot as plt
import numpy as np

import pnkhb

H, b = np.array([[1.0, 1.0], [1.0, 2.0]]), np.ones(2)
lower, upper = np.array([-5.0, 3.0]), np.array([0.0, 8.0])
start = np.array([-3.0, 7.0])


def f(x):
    return np.sum(x * (x @ H / 2 + b), axis=-1)


newton = start - np.linalg.solve(H, H @ start + b)
line = np.linspace(start, newton, 100)
metric = pnkhb.MatrixMetric(H)
clipped = np.clip(line, lower, upper)
projected = np.array([pnkhb.project(metric, y, lower, upper).x for y in line])
print(f"Clipping ends at {clipped[-1].round(6)}, where f = {f(clipped[-1]):.1f}.")
print(f"Projecting ends at {projected[-1].round(6)}, where f = {f(projected[-1]):.1f}.")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.1), sharey=True, layout="constrained")
grid = np.stack(np.meshgrid(np.linspace(-6.5, 2, 100), np.linspace(-1, 8.5, 100)), axis=-1)
panels = [
    ("Clipping stalls", clipped, "stuck,\nf = 8.5", "C3"),
    ("Projecting in the Hessian's metric", projected, "minimum,\nf = 4", "C0"),
]
for ax, (title, arc, label, colour) in zip(axes, panels, strict=True):
    ax.add_patch(plt.Rectangle(lower, *(upper - lower), facecolor="0.94", edgecolor="0.3"))
    ax.contour(*grid.T, f(grid).T, [0, 1.5, 4, 8.5, 16, 26, 40], colors="0.75", linewidths=0.7)
    ax.plot(*line[[0, -1]].T, "o--", color="0.3", linewidth=1, markersize=4)
    ax.plot(*np.array([newton, arc[-1]]).T, ":", color=colour)
    ax.plot(*arc.T, "o-", color=colour, linewidth=2.5, markevery=[-1], markersize=8)
    ax.annotate("start", start, (7, 0), textcoords="offset points")
    ax.annotate("Newton point", newton, (7, -3), textcoords="offset points")
    ax.annotate(label, arc[-1], (0, 9), textcoords="offset points", color=colour, ha="center")
    ax.set(title=title, xlabel="$x_1$")
axes[0].set_ylabel("$x_2$")
plt.show()
