"""A search for the weak Wolfe conditions, by doubling and bisection.

The arc bends at the bounds, so both conditions are taken along the chord d from its start to the
trial: f falls by a share of gᵀd, and the slope along d has flattened at the far end.
"""

import math

import oracles
from validation.problems import Torsion


def wolfe_search(arc, decrease=1e-4, flattening=0.9):
    step_size, short, too_long = 1.0, None, math.inf
    for _ in range(25):
        trial = arc(step_size)
        change = trial.fun - arc.fun
        if abs(change) <= arc.noise:  # f cannot tell, so use the trapezoid rule.
            change = (trial.slope + trial.end_slope) / 2
        if not change <= decrease * trial.slope:
            too_long = step_size
        elif trial.end_slope >= flattening * trial.slope:
            return step_size
        elif short is not None and trial.slope == short.slope:
            return step_size  # The arc has ended in a corner of the box.
        else:
            short = trial
        low = 0.0 if short is None else short.step_size
        step_size = 2 * low if too_long == math.inf else (low + too_long) / 2
    return None if short is None else short.step_size


options = {"search": wolfe_search}

if __name__ == "__main__":
    problem = Torsion(side=12)
    print(oracles.audit(problem.fun, problem.x0, jac=problem.jac, bounds=problem.bounds, **options))
