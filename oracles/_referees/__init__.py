"""Second answers to a projection: OSQP and HiGHS, exact arithmetic, the certificate."""
