"""Run the four example parts beside the default, on the torsion of an elastic-plastic bar."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt

import pnkhb
from validation.problems import Torsion

problem = Torsion(side=12)
variants = {"the default": {}}
for path in sorted(Path(__file__).parents[1].glob("*.py")):
    options = runpy.run_path(path)["options"]
    variants[path.name] = options(problem) if callable(options) else options

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
results = {}
for (name, options), style in zip(variants.items(), ["k-", "--", "-", "-", ":"], strict=False):
    result = results[name] = pnkhb.minimize(
        problem.fun, problem.x0, jac=problem.jac, bounds=problem.bounds, **options
    )
    print(f"{name}: {result.status.name} after {result.nit} steps")
    ax.semilogy([row["optimality"] for row in result.history], style, label=name)
ax.set(xlabel="step", ylabel="projected gradient")
ax.legend()
plt.show()
