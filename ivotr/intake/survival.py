"""Read ``Surv(time, event)``, check its horizon, and adjust a study for censoring."""

from dataclasses import replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.sample import Sample
from ivotr.errors import DataError, NotIdentifiedError, count, listing
from ivotr.frames.binary import code_outcome
from ivotr.frames.columns import Column, check_finite
from ivotr.frames.labels import as_written
from ivotr.intake.findings import Finding, Issue
from ivotr.intake.study import Study
from ivotr.nuisance.censoring import Times, uncensor
from ivotr.scores.values import SELDOM_SEEN


def read_times(time: Column, event: Column, seen: Array, horizon: float, survival: bool) -> Times:
    """The columns hold only the rows that are `seen`."""
    if time.kind == "date":
        raise DataError(
            f"The time {time.name!r} holds dates. Subtract each person's start from it."
        )
    values, happened = time.numbers(), code_outcome(event)[0]
    check_finite(values, time.name)
    if (values < 0).any():
        raise DataError(
            f"The time {time.name!r} is negative in {count(int((values < 0).sum()))} (as low as "
            f"{values.min():g}). Correct those values, or set them to NaN."
        )
    if not np.isin(happened, (0, 1)).all() or event.levels() == [-1, 1]:
        raise DataError(
            f"The event {event.name!r} must be 1, or 0 if censored, but holds "
            f"{listing(event.levels())}. Write a condition, such as "
            f"Surv({as_written(time.name)}, {as_written(event.name)} == {event.levels()[-1]!r})."
        )
    times, (ended, censored) = np.full(len(seen), horizon), np.zeros((2, len(seen)), dtype=bool)
    times[seen] = np.minimum(values, horizon)
    ended[seen], censored[seen] = (
        (happened == 1) & (values <= horizon),
        (happened == 0) & (values < horizon),
    )
    return Times(times, ended, censored, horizon, survival)


def _cells(study: Study) -> list[dict[str, Array]]:
    """For each treatment, name the rows in each arm of a binary instrument."""

    def split(role: str, values: Array | None) -> dict[str, Array]:
        if values is None:
            return {"": np.ones(len(study.y), dtype=bool)}
        return {study.role(role)[0].says(level): values == level for level in (0, 1)}

    seen = True if study.seen is None else study.seen
    return [
        {
            " and ".join(filter(None, (treatment, arm))): np.flatnonzero(rows)
            for arm, assigned in split("instrument", None if study.instruments else study.s).items()
            if (rows := treated & assigned & seen).any()
        }
        for treatment, treated in split("treatment", study.t).items()
    ]


def check_horizon(study: Study) -> None:
    """Refuse a horizon past the last time of a cell, if someone was still event-free then."""
    times = study.times
    assert times is not None
    cells = {name: rows for each in _cells(study) for name, rows in each.items()}
    limits = []
    for name, rows in cells.items():
        last = times.time[rows].max()
        if times.censored[rows][times.time[rows] == last].any():
            limits.append((last, f" where {name}"))
    last = max(times.time[rows].max() for rows in cells.values())
    if not limits and times.censored.any() and last < times.horizon:
        limits.append((last, ""))
    if limits:
        last, where = min(limits)
        raise NotIdentifiedError(
            f"horizon={times.horizon:g} is beyond the follow-up{where}, so the data say nothing of "
            f"its end. The longest horizon that would do is {last:.15g}."
        )


def uncensored(study: Study, sample: Sample, event_basis: Array) -> tuple[Study, Sample]:
    """Give the study and sample with censored outcomes completed, and what takes them to Y*."""
    assert study.times is not None
    leaving = study.designs["observed"].basis if "observed" in study.designs else event_basis
    cells = [list(each.values()) for each in _cells(study) if each]
    index = [] if study.instruments is None else [study.role("instrument")[1]]
    first, second = (np.vstack([x[:, 1:].T, *index]).T for x in (event_basis, leaving))
    done = uncensor(study.times, (first, second), cells, study.weights)
    found = list(study.found)
    if seldom := int((done.followed < SELDOM_SEEN).sum()):
        found.append(Finding.of(Issue.SELDOM_FOLLOWED, rows=seldom))
    sample = replace(sample, y=done.completed, excess=done.adjusted - done.completed)
    return replace(study, y=done.completed, found=found), sample
