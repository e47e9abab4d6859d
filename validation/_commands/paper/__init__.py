"""The paper's three experiments, with its five methods, the default solver and L-BFGS-B."""

from validation._commands.paper._command import add_arguments, run

__all__ = ["add_arguments", "run"]
