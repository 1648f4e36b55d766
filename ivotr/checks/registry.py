"""Every check, in the order in which it is shown. A new one gets its line here."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ivotr.checks import (
    agreement,
    attrition,
    balance,
    bounds,
    cut_instrument,
    cutoff,
    delta,
    departures,
    doses,
    first_stage,
    influence,
    inputs,
    learners,
    means,
    overlap,
    placebos,
    small_samples,
    strata,
    validity,
)
from ivotr.checks.row import CheckRows
from ivotr.core.notes import Note
from ivotr.engine.analysis import Analysis
from ivotr.engine.backend import Backend
from ivotr.engine.bounding import Bounding
from ivotr.engine.in_memory import InMemory
from ivotr.engine.results import Results


def all_notes(results: Results) -> list[Note]:
    """Give what a result warns of, and what its summary notes."""
    backend = results.backend
    return [
        *validity.notes(results),
        *on_the_analysis(cutoff.notes, backend),
        *first_stage.notes(results),
        *design_notes(backend),
        *on_the_analysis(overlap.treatment_weight_notes, backend),
        *delta.notes(results),
        *influence.notes(results),
        *means.notes(results),
        *on_the_analysis(doses.notes, backend),
        *strata.notes(results),
        *agreement.notes(results),
        *inputs.rule_notes(results),
        *backend.fallback_notes(),
        *bounds.violations(results.bounding),
    ]


def design_notes(backend: Backend[Any]) -> Iterator[Note]:
    """Give the notes that need no estimate, and so apply to bounds too."""
    yield from on_the_analysis(cut_instrument.notes, backend)
    yield from attrition.notes(backend)
    yield from inputs.reading_notes(backend)
    yield from departures.notes(backend.analysis)
    for check in (learners.notes, small_samples.notes, attrition.missingness_notes):
        yield from on_the_analysis(check, backend)
    yield from overlap.notes(backend)
    for check in (overlap.known_propensity_notes, balance.notes):
        yield from on_the_analysis(check, backend)


def bounds_notes(bounding: Bounding) -> list[Note]:
    backend = InMemory(bounding.analysis, None)
    found = [*bounds.violations(bounding), *design_notes(backend), *bounds.crossings(bounding)]
    return found + backend.fallback_notes()


def all_rows(results: Results, placebo_names: Sequence[str]) -> CheckRows:
    """Give the rows of ``checks()``, for which every row of the data is in memory."""
    yield from first_stage.rows(results)
    window = results.analysis.study.window
    yield from balance.rows(results) if window is None else cutoff.rows(results.analysis, window)
    yield from placebos.rows(results.analysis, placebo_names)
    yield from validity.rows(results)
    yield from doses.rows(results)
    yield from attrition.rows(results)
    yield from agreement.rows(results)
    yield from means.rows(results)
    yield from influence.rows(results)


def on_the_analysis(
    check: Callable[[Analysis], Iterable[Note]], backend: Backend[Any]
) -> list[Note]:
    """Run a check that reads rows. If they are only a Dask frame's sample, its notes say so."""
    return [replace(note, sampled=backend.sampled) for note in check(backend.analysis)]
