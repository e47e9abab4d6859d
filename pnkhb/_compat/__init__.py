"""What stands behind `pnkhb.compat`."""
