"""Walk over the rows a block at a time, and add up what each block gives.

A block's arithmetic stays in the processor's cache, and leaves no array as long as the data. The
blocks and the order of adding them are fixed, so no figure depends on the number of threads.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ivotr.core import sizes

Total = TypeVar("Total")
_THREADS = ContextVar("threads", default=1)  # A new thread starts at 1, so walks never nest.


class Sums(dict[Any, Any]):
    """Named totals, which add name by name."""

    def __add__(self, other: Sums) -> Sums:
        shared = {name: self[name] + other[name] for name in self if name in other}
        return Sums(self | other | shared)

    def __mul__(self, factor: float) -> Sums:
        return Sums({name: total * factor for name, total in self.items()})


@dataclass(frozen=True)
class Extremes:
    """The least and the greatest of some values. Adding two gives those of both."""

    low: Any
    high: Any

    @classmethod
    def of(cls, values: NDArray[Any], axis: int | None = None) -> Extremes:
        return cls(values.min(axis), values.max(axis))

    @property
    def size(self) -> Any:
        """The greatest absolute value."""
        return np.maximum(self.high, -self.low)

    def __add__(self, other: Extremes) -> Extremes:
        return Extremes(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def row_blocks(rows: int) -> list[slice]:
    """Cut tall data into blocks. Other data are one."""
    size = sizes.BLOCK if rows > sizes.TALL else max(rows, 1)
    return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def over_blocks(rows: int, job: Callable[[slice], Total]) -> Total:
    """Add up what `job` gives for each block of rows. If it only fills an array, it gives None."""
    parts = row_blocks(rows)
    if (threads := min(_THREADS.get(), len(parts))) == 1:
        return reduce(_added, map(job, parts))
    with ThreadPoolExecutor(threads) as pool:
        return reduce(_added, pool.map(job, parts))


def _added(first: Any, second: Any) -> Any:
    return None if first is None else operator.add(first, second)


@contextmanager
def on_threads(count: int) -> Iterator[None]:
    """Spread the blocks of every walk within over so many threads."""
    token = _THREADS.set(count)
    try:
        yield
    finally:
        _THREADS.reset(token)
