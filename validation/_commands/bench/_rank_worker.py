"""What each rank runs in the `mpi` suite. Rank 0 prints the record as one line of JSON."""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

import pnkhb
from validation._commands.bench._conditions import threads, warmed
from validation._commands.bench._memory import PeakMemory
from validation._commands.bench._results import Record
from validation.problems import Membrane

_WARM_UP_SIDE = 40


class Counting(MPI.Intracomm):
    """A communicator that counts the reductions made on it and on its duplicates."""

    counts: Counter[str]
    _latest: MPI.Request

    @classmethod
    def around(cls, comm: MPI.Intracomm, counts: Counter[str]) -> "Counting":
        wrapped = cls(comm)
        wrapped.counts, wrapped._latest = counts, MPI.Request()
        return wrapped

    def Dup(self, info: Any = None) -> "Counting":
        return self.around(super().Dup(info), self.counts)

    def Iallreduce(self, sendbuf: Any, recvbuf: Any, op: MPI.Op = MPI.SUM) -> MPI.Request:
        # A request is false once it has been waited for; until then, its round is still open.
        self.counts.update(rounds=int(not self._latest), reductions=1, bytes=recvbuf.nbytes)
        self.counts["largest"] = max(self.counts["largest"], recvbuf.nbytes)
        self._latest = super().Iallreduce(sendbuf, recvbuf, op)
        return self._latest


def _solve(world: MPI.Intracomm, case: str, side: int, steps: int, max_time: float) -> Record:
    problem = Membrane(side=side, comm=world)
    options: dict[str, Any] = {} if case == "gradient" else {"hessp": problem.hessp}
    if case == "paper":
        # With variables held, the early steps stay inside the box and never need Algorithm 1.
        options |= {"preset": "paper", "active_set": "none"}
    counts = Counter(rounds=0, reductions=0, bytes=0, largest=0)
    memory = PeakMemory()
    world.Barrier()
    cpu, wall = time.process_time(), time.perf_counter()
    result = pnkhb.minimize(
        problem.fun_and_jac,
        problem.x0,
        jac=True,
        bounds=problem.bounds,
        gtol=0.0,
        maxiter=steps,
        max_time=max_time,
        comm=Counting.around(world, counts),
        **options,
    )
    world.Barrier()
    return {
        "outcome": "time cap" if time.perf_counter() - wall > max_time else "stopped",
        "time": time.process_time() - cpu,
        "wall_time": time.perf_counter() - wall,
        "memory": world.allreduce(memory.bytes(), MPI.MAX),
        "ranks": world.Get_size(),
        "n": side**2,
        "steps": result.nit,
        "work": result.nfev + result.nhev,
        "fun": result.fun,
        "rank": max(entry["rank"] for entry in result.history),
        "projection_iterations": sum(entry["projection_iterations"] for entry in result.history),
        **counts,
    }


def _bandwidth(world: MPI.Intracomm, size: int) -> Record:
    """Bytes a second that all ranks together move, at best, with `size` numbers among them."""
    first, second, third = np.ones((3, size // world.Get_size()))

    def rate(kernel: Callable[[], Any], arrays: int) -> float:
        times = []
        for _ in range(7):
            world.Barrier()
            start = time.perf_counter()
            kernel()
            world.Barrier()
            times.append(time.perf_counter() - start)
        return arrays * first.nbytes * world.Get_size() / min(times)

    return {
        "read_bandwidth": rate(lambda: first @ second, 2),
        "add_bandwidth": rate(lambda: np.add(first, second, out=third), 3),
    }


def _main(job: dict[str, Any]) -> None:
    world = MPI.COMM_WORLD
    with threads(1):
        _solve(world, job["case"], _WARM_UP_SIDE, job["steps"], job["max_time"])
        record = warmed(lambda: _solve(world, **job), lambda mine: world.allreduce(mine, MPI.LOR))
        record |= _bandwidth(world, 8 * job["side"] ** 2)
    if world.Get_rank() == 0:
        print(json.dumps(record))


if __name__ == "__main__":
    _main(json.loads(sys.argv[1]))
