"""Catch a gradient whose penalty term has lost a factor of 2."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import Bounds, minimize

import oracles

random = np.random.default_rng(0)
A, b, weight = random.normal(size=(60, 20)), random.normal(size=60), 0.5
x0, bounds = np.full(20, 0.1), Bounds(0, 1)


def f(x):
    return np.sum((A @ x - b) ** 2) + weight * x @ x


def wrong(x):
    return 2 * A.T @ (A @ x - b) + weight * x


def right(x):
    return 2 * A.T @ (A @ x - b) + 2 * weight * x


# A solver's own message does not show the mistake.
print("L-BFGS-B:", minimize(f, x0, jac=wrong, bounds=bounds, method="L-BFGS-B").message)

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
steps, direction = np.geomspace(1e-7, 1e-1, 25), np.ones(20) / np.sqrt(20)
reports = {}
for jac in (wrong, right):
    report = reports[jac.__name__] = oracles.check_derivatives(f, x0, jac=jac, bounds=bounds)
    print(f"The {jac.__name__} gradient:", "passes" if report.ok else report.problems[0])

    # The check rests on this picture: only the true gradient leaves a remainder of order h².
    remainder = [f(x0 + h * direction) - f(x0) - h * jac(x0) @ direction for h in steps]
    ax.loglog(steps, np.abs(remainder), ".-", label=f"the {jac.__name__} gradient")
ax.set(xlabel="step h", ylabel="$|f(x + hv) - f(x) - h g^T v|$")
ax.legend()
plt.show()
