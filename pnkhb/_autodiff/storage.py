"""Which strided arrays have an entry at the same address."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pnkhb._arrays import Index


class Layout(NamedTuple):
    """Where the entries of an array lie. Strides count entries, and none is negative."""

    device: str
    start: int
    itemsize: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        axes = zip(self.shape, self.strides, strict=True)
        return self.start + self.itemsize * (1 + sum((size - 1) * step for size, step in axes))

    @property
    def nested(self) -> bool:
        """Each axis steps over all shorter ones, which proves that no address repeats."""
        reach = 0
        for step, size in sorted(zip(self.strides, self.shape, strict=True)):
            if size > 1 and step <= reach:
                return False
            reach += (size - 1) * step
        return True

    def addresses(self) -> Index:
        found = np.array([self.start], dtype=np.intp)
        for size, step in zip(self.shape, self.strides, strict=True):
            found = np.add.outer(found, np.arange(size) * step * self.itemsize).ravel()
        return found


def overlaps(layouts: dict[str, Layout]) -> Iterator[tuple[str, str]]:
    """Each pair of names that share an entry; a name twice if two of its own entries coincide.

    Views that only interleave, such as two columns of one matrix, share none.
    """
    ordered = sorted(layouts.items(), key=lambda item: (item[1].device, item[1].start))
    for place, (name, layout) in enumerate(ordered):
        if not layout.nested and len(np.unique(layout.addresses())) < np.prod(layout.shape):
            yield name, name
        for other_name, other in ordered[place + 1 :]:
            if other.device != layout.device or other.start >= layout.end:
                break
            if np.isin(layout.addresses(), other.addresses()).any():
                yield name, other_name
