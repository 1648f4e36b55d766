"""Run independent tasks through joblib, with a progress bar where a person can see one."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from ivotr.core.arguments import check_integer
from ivotr.core.walks import on_threads
from ivotr.errors import IvotrError

Result = TypeVar("Result")
QUIET_SECONDS = 2.0  # Work that is quicker needs no progress bar.


@dataclass(frozen=True)
class Runner:
    """How to run tasks: on how many jobs, and whether to show progress (None: if watched)."""

    n_jobs: int = 1
    progress: bool | None = False

    def __post_init__(self) -> None:
        check_integer("n_jobs", self.n_jobs)
        if self.n_jobs == 0:
            raise IvotrError("n_jobs=0 runs nothing. Pass 1 or more, or -1 for every core.")
        if self.progress not in (None, True, False):
            raise IvotrError(f"progress must be None, True or False, not {self.progress!r}.")

    def map(self, task: Callable[[Any], Result], items: Sequence[Any], label: str) -> list[Result]:
        """Apply `task` to each item. Threads suit array work, as they share the arrays."""
        return list(self.stream(task, items, label, prefer="threads"))

    def stream(
        self, task: Callable[[Any], Result], items: Sequence[Any], label: str, prefer: str
    ) -> Iterator[Result]:
        """Yield each item's result, in order. An active joblib back end overrides `prefer`."""
        if self.n_jobs == 1:
            results: Iterable[Result] = (_single_threaded(task, item) for item in items)
        else:
            results = _in_parallel(task, items, self.n_jobs, prefer)
        if (bar := self.bar(label)) is not None:
            from tqdm.auto import tqdm

            results = tqdm(results, total=len(items), **bar)
        yield from results

    def on_blocks(self) -> AbstractContextManager[None]:
        """Spread the blocks of tall data over the jobs, as threads, in every walk within."""
        if self.n_jobs > 0:
            return on_threads(self.n_jobs)
        from joblib import cpu_count

        return on_threads(max(cpu_count() + 1 + self.n_jobs, 1))

    def bar(self, label: str) -> dict[str, Any] | None:
        """Give tqdm's settings, if a bar is wanted."""
        if not (self.progress or (self.progress is None and _watched())):
            return None
        return {"desc": label, "leave": False, "delay": 0.0 if self.progress else QUIET_SECONDS}


def _in_parallel(
    task: Callable[[Any], Result], items: Sequence[Any], n_jobs: int, prefer: str
) -> Iterator[Result]:
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    calls = [delayed(_in_worker)(task, item) for item in items]
    if get_active_backend(prefer)[0].supports_return_generator:
        yield from Parallel(n_jobs, prefer=prefer, return_as="generator")(calls)
        return
    size = 16 * effective_n_jobs(n_jobs)  # In batches, so that finished work can be saved.
    with Parallel(n_jobs, prefer=prefer) as pool:
        for start in range(0, len(calls), size):
            yield from pool(calls[start : start + size])


class _OneBlasThread:
    """Hold BLAS to one thread while any task runs, however tasks overlap or nest.

    Jobs then never oversubscribe the cores, and sums are added in one order whatever `n_jobs` is.
    """

    def __init__(self) -> None:
        import threading

        from threadpoolctl import ThreadpoolController

        self._lock = threading.Lock()
        self._controller = ThreadpoolController()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_blas_thread = cache(_OneBlasThread)


def _single_threaded(task: Callable[[Any], Result], item: Any) -> Result:
    with one_blas_thread():
        return task(item)


def _in_worker(task: Callable[[Any], Result], item: Any) -> Result:
    from joblib import parallel_config

    # Otherwise a forest would hand its trees back to a Dask cluster that is waiting for it.
    with parallel_config(backend="threading", n_jobs=1):
        return _single_threaded(task, item)


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
