"""Work in a forked process, where a crash or an endless loop harms nothing."""

import faulthandler
import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import event

Tell = Callable[..., None]
_SPARE_BYTES = 2**31
_COMPILE_SECONDS = 120


def forked(work: Callable[[Tell], None]) -> tuple[dict[str, Any], str | None]:
    """The latest of each field that `work` told, and "hang" or a cause of death if it died."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    if (child := os.fork()) == 0:
        status = 1
        try:
            _confine()
            work(lambda **fields: sender.send(fields))
            status = 0
        except BaseException as error:
            sender.send({"failure": f"{type(error).__name__}: {error}"})
        finally:
            os._exit(status)
    sender.close()
    told: dict[str, Any] = {}
    try:
        with receiver, suppress(EOFError):
            while True:
                told |= receiver.recv()
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code == -signal.SIGPROF:
        return told, "hang"
    return told, signal.strsignal(-code) if code < 0 else told.pop("failure", None)


def allow(seconds: float) -> None:
    """End this process after so much more processor time, even inside compiled code."""
    signal.setitimer(signal.ITIMER_PROF, seconds)


class _Compiling(event.Listener):
    """The time that Numba takes is not the mutant's."""

    def __init__(self) -> None:
        self._left: list[float] = []

    def on_start(self, _: object) -> None:
        self._left.append(signal.setitimer(signal.ITIMER_PROF, _COMPILE_SECONDS)[0])

    def on_end(self, _: object) -> None:
        allow(self._left.pop())


def _confine() -> None:
    import resource  # Windows lacks it, and must get as far as the message that says so.

    faulthandler.disable()
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    event.register("numba:compile", _Compiling())
    warnings.simplefilter("ignore")
    for stream in 1, 2:  # LAPACK prints its complaints.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError, ValueError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + _SPARE_BYTES, used + _SPARE_BYTES))
