"""A projection by accelerated projected gradients, which needs only products with the metric.

This is Beck and Teboulle's FISTA on (z − y)ᵀH(z − y)/2, with their backtracking for the Lipschitz
constant and O'Donoghue and Candès's restart. Its iterations grow as the square root of the metric's
condition number.
"""

import numpy as np

import oracles
from validation.problems import Torsion


def accelerated_projection(metric, y, lower, upper, tolerance=1e-13, iterations=100_000):
    # The unknown is the move z − y, which keeps its digits when it is small beside y.
    low, high = lower - y, upper - y
    move = ahead = np.clip(0.0, low, high)
    if not move.any():
        return y
    lipschitz, momentum = move @ (metric @ move) / (move @ move), 1.0
    for _ in range(iterations):
        new = np.clip(ahead - metric @ ahead / lipschitz, low, high)
        change = new - ahead
        if change @ (metric @ change) > lipschitz * (change @ change):
            lipschitz *= 2
            continue
        if change @ (new - move) < 0:  # The momentum has begun to push uphill.
            momentum = 1.0
        earlier, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        move, ahead = new, new + (earlier - 1) / momentum * (new - move)
        if np.linalg.norm(change) <= tolerance * np.linalg.norm(move):
            break
    # Rounding in y + move must not leave a variable just off its bound.
    return np.select([move == low, move == high], [lower, upper], np.clip(y + move, lower, upper))


options = {"projection": accelerated_projection}

if __name__ == "__main__":
    problem = Torsion(side=12)
    print(oracles.audit(problem.fun, problem.x0, jac=problem.jac, bounds=problem.bounds, **options))
