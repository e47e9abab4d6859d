"""Bounded least squares: f, its gradient and the Gauss-Newton model, for the one loop."""
