"""The command line. Each command is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from validation._output.console import use_stand_ins
from validation._output.errors import UsageError

_MAIN_JOB = "digits"
_GROUPS = {
    "commands, each with its own --help": {
        _MAIN_JOB: "fit MNIST digits and audit the run (the default)",
        "audit": "solve and audit the problem in a Python file",
        "solution": "judge any solver's answer to the problem in a Python file",
        "replay": "solve a saved projection again and check it",
        "regress": "compare a fixed suite, or your own problem files, with a stored baseline",
        "learn": "write the lessons on the method as one HTML page, or a notebook of exercises",
        "paper": "reproduce the paper's three experiments",
        "bench": "race the solver, or your variant of it, against its peers",
        "obstacle": "solve an obstacle problem in shards under mpiexec",
    },
    "commands for maintainers": {
        "faults": "plant faults in the solver and show which check catches each",
        "mutate": "change the solver's own source at random and count what the checks catch",
        "clients": "run other libraries' own tests with L-BFGS-B and with pnkhb.compat",
    },
}
_COMMANDS = {name: summary for group in _GROUPS.values() for name, summary in group.items()}


def _main(argv: Sequence[str], program: str = "python -m validation") -> int:
    listing = "\n\n".join(
        f"{title}:" + "".join(f"\n  {name:10}{summary}" for name, summary in group.items())
        for title, group in _GROUPS.items()
    )
    named = bool(argv) and not argv[0].startswith("-")
    name = argv[0] if named else _MAIN_JOB
    parser = argparse.ArgumentParser(
        prog=program + (f" {name}" if named and name in _COMMANDS else ""),
        epilog=None if named else listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    if name not in _COMMANDS:
        parser.error(f"unknown command {name!r}\n\n{listing}")
    parser.description = _COMMANDS[name]
    try:
        # Imported late, so that one command's optional extras never burden another.
        command = importlib.import_module(f"validation._commands.{name}")
        command.add_arguments(parser)
        return int(command.run(parser.parse_args(argv[1:] if named else argv)))
    except UsageError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _console() -> int:
    """The `pnkhb` command. Unlike `python -m`, it is not misled by a user's own validation.py."""
    # The current folder can be imported from, as under `python -m`, but it hides nothing.
    sys.path.append(os.getcwd())
    # A spawned worker runs the launcher again, on the problem file's import path, unless the main
    # module is known to be a package's `__main__`.
    sys.modules["__main__"].__spec__ = __spec__
    use_stand_ins()
    return _main(sys.argv[1:], "pnkhb")


if __name__ == "__main__":
    use_stand_ins()
    sys.exit(_main(sys.argv[1:]))
