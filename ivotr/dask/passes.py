"""Walk over a Dask frame's partitions, and add up what each gives. Only this module calls Dask."""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import nullcontext
from functools import reduce
from typing import Any, TypeVar

import pandas as pd

from ivotr.core.parallel import Runner, one_blas_thread

Total = TypeVar("Total")
FAN_IN = 8  # The sums that one task adds, as in Dask's own reductions.


class Partitions:
    """The partitions are fixed once. If columns were picked for each pass, Dask would merge
    partitions differently, and one pass's rows could not be matched with another's.
    """

    def __init__(self, frame: Any, runner: Runner) -> None:
        self.frame, self.runner, self._parts = frame, runner, frame.to_delayed()

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def empty(self) -> pd.DataFrame:
        """The frame's columns, with no rows."""
        return self.frame._meta

    @property
    def shuffled(self) -> bool:
        """Whether Dask moves rows between partitions, after which their order may vary."""
        from dask.utils import key_split

        return any("shuffle" in key_split(key) for key in self._parts[0].dask)

    def is_of(self, other: Partitions) -> bool:
        return bool(self.frame._name == other.frame._name)

    def total(self, job: Callable[[pd.DataFrame, int], Total], label: str) -> Total:
        """Add up ``job(partition, number)`` in a fixed order, whichever worker does each."""
        from dask.delayed import delayed

        sent = delayed(_Sealed(job), traverse=False)
        level = [delayed(_run)(sent, part, k) for k, part in enumerate(self._parts)]
        steps = [delayed(callable)(each) for each in level]
        while len(level) > 1:
            level = [delayed(_added)(*level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)]
        return _computed(level[0], steps, self.runner.bar(label))


class _Sealed:
    """Keeps Dask from looking inside a job for tasks of its own."""

    def __init__(self, job: Callable[[pd.DataFrame, int], Any]) -> None:
        self.job = job


def _run(sealed: _Sealed, partition: pd.DataFrame, number: int) -> Any:
    with one_blas_thread():
        return sealed.job(partition, number)


def _added(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def _computed(result: Any, steps: list[Any], bar: dict[str, Any] | None) -> Any:
    """`steps` are tiny results that each wait for one partition."""
    from dask.base import get_scheduler

    client = getattr(get_scheduler(collections=[result]), "__self__", None)
    if bar is None or client is None:
        from tqdm.dask import TqdmCallback

        with nullcontext() if bar is None else TqdmCallback(**bar):
            return result.compute()
    from distributed import as_completed
    from tqdm.auto import tqdm

    total, *waiting = client.compute([result, *steps])
    for step in tqdm(as_completed(waiting), total=len(waiting), **bar):
        step.result()
    return total.result()


def in_memory(frame: Any) -> pd.DataFrame:
    return pd.DataFrame(frame.compute())


def lazily(function: Callable[[pd.DataFrame], pd.Series], frame: Any) -> Any:
    """Apply `function` to each partition, when the result is computed."""
    return frame.map_partitions(function, meta=function(frame._meta), enforce_metadata=False)
