"""Trace the efficient frontier of a long-only portfolio whose risk has a few factors."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import Bounds

import pnkhb

assets, factors, cap = 5000, 10, 0.002
random = np.random.default_rng(0)
loadings = random.normal(0, 0.05, (assets, factors))
loadings[:, 0] += 0.15  # Every asset moves with the market.
covariance = pnkhb.FactorMetric(random.uniform(0.02, 0.2, assets), loadings)
returns = 0.3 * loadings[:, 0] + random.normal(0, 0.01, assets)


def cost(x, reward):
    """Half the variance, less a reward for the expected excess return."""
    marginal_risk = covariance @ x
    return x @ (marginal_risk / 2 - reward * returns), marginal_risk - reward * returns


frontier, x = [], np.zeros(assets)
for reward in np.linspace(0.02, 0.28, 10):
    result = pnkhb.minimize(
        cost, x, args=(reward,), jac=True, hess=lambda x, _: covariance, bounds=Bounds(0, cap)
    )
    x = result.x
    risk, gain = np.sqrt(x @ (covariance @ x)), returns @ x
    frontier.append((100 * risk, 100 * gain, np.sum(result.active >= 0), np.sum(result.active > 0)))
    print(f"risk {risk:.1%}, return {gain:.1%}, invested {x.sum():.0%}, steps {result.nit}")

risk, gain, held, capped = np.transpose(frontier)
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(risk, gain, "o-")
left.set(title="The efficient frontier", xlabel="standard deviation, %", ylabel="excess return, %")
right.plot(risk, held, "o-", label="held")
right.plot(risk, capped, "s-", label="at the cap")
right.set(title=f"Assets, of {assets:,}", xlabel="standard deviation, %")
right.legend()
plt.show()
