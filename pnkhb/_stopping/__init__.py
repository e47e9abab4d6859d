"""When a run ends, and whether it may call that a success."""
