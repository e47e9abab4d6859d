"""One statement a function: algebra, optimality, the lemmas, derivatives, a solution."""
