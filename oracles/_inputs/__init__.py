"""What the oracles are given, read in their own way: arguments, functions, metrics, shards."""
