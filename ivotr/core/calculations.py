"""Run several calculations over the same rows, so that they share their walks."""

from collections.abc import Callable, Generator, Mapping
from functools import partial
from typing import Any, TypeVar, cast

from ivotr.core.tracked import Sweep, walk
from ivotr.core.walks import Sums

Found = TypeVar("Found")
Job = Callable[[Sweep], Any]  # Gives one block's part of some totals.
# A calculation that takes some walks. For each it yields a `Job`, and is sent the job's totals.
Walks = Generator[Job, Any, Found]


def together(rows: int, *calculations: Walks[Any]) -> list[Any]:
    """Give each calculation's result. Their first walks are made as one, and so on."""
    results: list[Any] = [None] * len(calculations)
    totals = Sums.fromkeys(range(len(calculations)))
    while True:
        jobs = {}
        for place, total in totals.items():
            try:
                jobs[place] = calculations[place].send(total)
            except StopIteration as finished:
                results[place] = finished.value
        if not jobs:
            return results
        totals = walk(rows, partial(_each_job, jobs))


def _each_job(jobs: Mapping[int, Job], sweep: Sweep) -> Sums:
    found = ((place, job(sweep)) for place, job in jobs.items())
    return Sums({place: Sums() if total is None else total for place, total in found})


def alone(rows: int, calculation: Walks[Found]) -> Found:
    return cast(Found, together(rows, calculation)[0])
