"""An exception leaves a reducer's blocks as the object that was raised."""

import subprocess
import sys

import pytest

CODE = """
import dataclasses
from pnkhb._parallel.reducer import reducer_for

@dataclasses.dataclass(frozen=True)
class Diverged(Exception):
    code: int

raised = Diverged(3)
try:
    with reducer_for(comm) as reducer, reducer.agreeing():
        raise raised
except Diverged as error:
    print(error is raised)
"""


def test_a_frozen_exception_passes_the_serial_reducer(capsys):
    exec(CODE, {"comm": None, "__name__": "builtins"})
    assert capsys.readouterr().out == "True\n"


def test_a_frozen_exception_passes_the_mpi_reducer():
    pytest.importorskip("mpi4py")
    # In a process of its own, since loading MPI limits the threads of every later test.
    command = [sys.executable, "-c", f"from mpi4py.MPI import COMM_SELF as comm\n{CODE}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.stdout == "True\n", done.stderr
