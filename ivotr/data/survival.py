"""Read ``Surv(time, event)``, check its horizon, and adjust a study for censoring."""

from dataclasses import replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import NoteKind
from ivotr.core.thresholds import MISCODED_SHARE, SELDOM_OBSERVED
from ivotr.data.study import Study
from ivotr.errors import DataError, NotIdentifiedError, count, listing
from ivotr.estimands.sample import Sample
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.formulas.variables import gaps, single_variable
from ivotr.frames.columns import Column, check_finite
from ivotr.frames.labels import KNOWN_PAIRS, as_written, label_key
from ivotr.frames.missing_marks import marked_as_missing, non_answers
from ivotr.nuisance.censoring import Times, uncensor
from ivotr.nuisance.missingness import TOO_SELDOM, total_fixed_effect

NEGLIGIBLE_CELL = (
    0.05  # Times the root of all rows. So many move a figure by about a tenth of its error.
)

SELDOM_FOLLOWED = NoteKind(
    "seldom-uncensored",
    "In {rows:rows}, the chance of being followed so long"
    + TOO_SELDOM
    + ", or shorten the horizon.",
)
SHORT_CELL = NoteKind(
    "short-cell",
    "Follow-up ends before the horizon in the {rows:rows} where {where}. Those "
    "still event-free then are taken to stay so, and are too few to matter.",
    None,
)


def read_times(time: Column, event: Column, seen: Array, horizon: float, survival: bool) -> Times:
    """The columns hold only the rows that are `seen`."""
    if time.kind == "date":
        raise DataError(
            f"The time {time.name!r} holds dates. Subtract each person's start from it."
        )
    values, happened = time.numbers(), _happened(event)
    check_finite(values, time.name)
    if (values < 0).any():
        raise DataError(
            f"The time {time.name!r} is negative in {count(int((values < 0).sum()))} (as low as "
            f"{values.min():g}). Correct those values, or set them to NaN."
        )
    times, (ended, censored) = np.full(len(seen), horizon), np.zeros((2, len(seen)), dtype=bool)
    times[seen] = np.minimum(values, horizon)
    ended[seen], censored[seen] = (
        (happened == 1) & (values <= horizon),
        (happened == 0) & (values < horizon),
    )
    return Times(times, ended, censored, horizon, survival)


def followed_times(study: Study) -> tuple[Array, Array]:
    """Give each row's whole time, not cut at the horizon, and whether it ended in the event: (n,).

    The time is NaN where the outcome is missing.
    """
    plan, seen = study.plan, ~study.selection.unseen[study.kept]
    columns = study.table.columns(plan.uses["outcome"])
    answered = {name: column.take(study.kept).take(seen) for name, column in columns.items()}
    time, event = (single_variable(each, answered, plan.scope) for each in plan.roles["outcome"])
    times, ended = np.full(len(seen), np.nan), np.zeros(len(seen), dtype=bool)
    times[seen], ended[seen] = time.numbers(), _happened(event)
    return times, ended


def _happened(event: Column) -> Array:
    """Take only 0 and 1, or no and yes. In other labels, "censored" could pass for the event."""
    levels = event.levels()
    keys = {label_key(level) for level in levels}
    if not any(keys <= set(pair) for pair in (("0", "1"), *KNOWN_PAIRS[:3])):
        if len(levels) > 2 and (marks := non_answers(levels)):
            raise marked_as_missing(f"The event {event.name!r}", marks)
        others = (
            " That counts every other level as censored, which assumes that none of them is a "
            "competing event, such as death from another cause."
        )
        raise DataError(
            f"The event {event.name!r} must be 1, or 0 if censored, but holds {listing(levels)}. "
            "Set any code for a missing value to NaN, or say which level is the event, as in "
            f"Surv(time, {as_written(event.name)} == ...).{others if len(levels) > 2 else ''}"
        )
    ones = [level for level in levels if label_key(level) in ("1", "yes", "y", "true")]
    return event.values.isin(ones).to_numpy()


def _cells(study: Study) -> list[dict[str, Array]]:
    """For each treatment, name the rows in each level of the instrument."""

    def split(role: str, values: Array | None) -> dict[str, Array]:
        if values is None:
            return {"": np.ones(len(study.y), dtype=bool)}
        coding = study.role(role)[0]
        return {coding.says(level): values == level for level in range(len(coding.labels))}

    seen = True if study.seen is None else study.seen
    return [
        {
            " and ".join(filter(None, (treatment, arm))): np.flatnonzero(rows)
            for arm, assigned in split("instrument", study.instrument_cells).items()
            if (rows := treated & assigned & seen).any()
        }
        for treatment, treated in split("treatment", study.kind.cells(study.t)).items()
    ]


def check_events(study: Study) -> None:
    """Refuse times with no events, and times whose censored rows were all left blank."""
    variables, scope = study.plan.roles["outcome"], study.plan.scope
    time, event = (variable.text for variable in variables)
    assert study.times is not None
    if not study.times.ended.any():
        raise DataError(
            f"No event comes by horizon={study.times.horizon:g}, so there is nothing to compare. "
            f"Check {event!r}, or use a later horizon."
        )
    columns = study.table.columns(study.plan.uses["outcome"])
    no_time, no_event = (
        np.any([np.zeros(len(study.table), bool), *gaps([each], columns, scope).values()], axis=0)
        for each in variables
    )
    if study.censored or (no_time | no_event).mean() <= MISCODED_SHARE:
        return
    recorded = {name: column.take(~no_event) for name, column in columns.items()}
    happened = np.zeros(len(no_event), dtype=bool)
    happened[~no_event] = _happened(single_variable(variables[1], recorded, scope))
    blank = (no_time | no_event) & ~happened
    if blank.mean() > MISCODED_SHARE and happened[~blank].all():
        raise DataError(
            f"{time!r} or {event!r} is blank in {count(int(blank.sum()))}, and every other row has "
            "the event. If the blank rows were censored, give them the time last seen and the "
            "event 0. If they are missing, drop them first."
        )


def check_horizon(study: Study) -> None:
    """Refuse a horizon past the last time of a cell, if someone was still event-free then.

    A cell that is too small to move a figure by much of its error gets a note instead.
    """
    times = study.times
    assert times is not None
    cells = {name: rows for each in _cells(study) for name, rows in each.items()}
    limits = []
    for name, rows in cells.items():
        last = times.time[rows].max()
        if not times.censored[rows][times.time[rows] == last].any():
            continue
        if study.weights[rows].sum() > NEGLIGIBLE_CELL * np.sqrt(len(study.y)):
            limits.append((last, f" where {name}"))
        else:
            study.found.append(SHORT_CELL(rows=len(rows), where=name))
    last = max(times.time[rows].max() for rows in cells.values())
    if not limits and times.censored.any() and last < times.horizon:
        limits.append((last, ""))
    if limits:
        last, where = min(limits)
        raise NotIdentifiedError(
            f"horizon={times.horizon:g} is beyond the follow-up{where}, so the data say nothing of "
            f"its end. The longest horizon that would do is {last:.15g}."
        )


def uncensored(study: Study, sample: Sample, matrix: ModelMatrix) -> tuple[Study, Sample]:
    """Give the study and sample with censored outcomes completed, and what takes them to Y*."""
    times, weights, history = study.times, study.weights, list(study.history.values())
    assert times is not None
    index = [*study.instrument_slopes, *study.kind.slopes(study.t)]
    # A group's level is that of a constant hazard, which needs no risk sets.
    followed = np.log(np.maximum(times.time / times.horizon, 1e-9))
    used, models = weights if study.seen is None else weights * study.seen, []
    for terms, event in (
        (matrix, times.ended),
        (study.matrices.get("observed", matrix), times.censored),
    ):
        x = np.vstack([terms.basis.T, *history]).T
        level = total_fixed_effect(
            study.assignment.missingness_fixed_effects(
                x, 1.0 * event, used, "log", history, followed
            )
        )
        slopes = np.vstack([terms.basis[:, 1:].T, *index]).T
        models.append((slopes, np.zeros(len(x)) if level is None else level))
    done = uncensor(times, models, [list(each.values()) for each in _cells(study) if each], weights)
    found = list(study.found)
    if seldom := int((done.followed < SELDOM_OBSERVED).sum()):
        found.append(SELDOM_FOLLOWED(rows=seldom))
    found += study.attrition_notes("censored", times.censored + np.log(done.followed))
    sample = replace(sample, y=done.completed, excess=done.adjusted - done.completed)
    study = replace(study, followed=done.followed, own_cox_slopes=done.own_slopes)
    return replace(study, y=done.completed, found=found), sample
