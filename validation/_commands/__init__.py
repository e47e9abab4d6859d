"""One module or folder a command, each with `add_arguments(parser)` and `run(args)`."""
