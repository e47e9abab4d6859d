"""What stands behind `pnkhb.torch` and `pnkhb.jax`."""
