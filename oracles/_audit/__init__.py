"""Following a run: the auditor, and its own evaluations of the user's functions."""
