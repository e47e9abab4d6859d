"""Second answers to a projection: OSQP and HiGHS, exact arithmetic, the certificate."""

# Pickles of the release name the class here.
from oracles._referees.choice import Reference

__all__ = ["Reference"]
