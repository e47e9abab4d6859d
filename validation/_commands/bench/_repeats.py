"""Short runs, repeated in turn so that a slow spell of the machine falls on all of them alike."""

import time
from collections.abc import Callable, Mapping

from validation._commands.bench._results import Record


def best_of(
    runs: Mapping[str, Callable[[], Record]], field: str, *, rounds: int, max_time: float
) -> dict[str, Record]:
    """Each run's record with the least `field`. No round starts after `max_time` CPU seconds."""
    start = time.process_time()
    best: dict[str, Record] = {}
    for _ in range(rounds):
        for name, run in runs.items():
            record = run()
            best[name] = min(best.get(name, record), record, key=lambda found: found[field])
        if time.process_time() - start > max_time:
            break
    return best
