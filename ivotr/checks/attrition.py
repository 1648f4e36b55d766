"""Check that missing values have left the arms alike, and that their model can adjust for them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.notes import Note, NoteKind
from ivotr.core.numbers import percent
from ivotr.core.thresholds import CLEAR_P, SELDOM_OBSERVED
from ivotr.engine.analysis import Analysis
from ivotr.engine.backend import Backend
from ivotr.engine.results import Results
from ivotr.nuisance.missingness import TOO_SELDOM

_UNEVEN = (
    "Values are missing in {share:percent} of rows where {arm}, and in {others:percent} of the "
    "rest, so the arms that are left may not be alike."
)
UNEVEN_LOSS = NoteKind(
    "differential-attrition", _UNEVEN + " missing='keep' adjusts for what the covariates explain."
)
LOSS_JUMPS = NoteKind(
    "cutoff-attrition",
    "At the cutoff, values are missing in {share:percent} of rows where {arm}, and in "
    "{others:percent} on the other side, so the people who are left may not be alike.",
)
UNEVEN_LOSS_KEPT = NoteKind(
    "differential-attrition-adjusted",
    _UNEVEN + " The figures rely on the values being missing at random.",
)


SELDOM_SEEN = NoteKind(
    "seldom-observed", "In {rows:rows}, the chance of an outcome being seen" + TOO_SELDOM + "."
)


def notes(backend: Backend[Any]) -> Iterator[Note]:
    test, keeps = backend.attrition_test, backend.analysis.study.selection.keeps
    if test is not None and test.p_value < CLEAR_P:
        kind = UNEVEN_LOSS_KEPT if keeps else UNEVEN_LOSS
        kind = kind if backend.analysis.study.window is None else LOSS_JUMPS
        yield kind(arm=test.arm, share=test.share, others=test.others)


def missingness_notes(analysis: Analysis) -> Iterator[Note]:
    """Find missingness that follows the strata beyond its model, or that is nearly certain."""
    study = analysis.study
    observed = 1.0 if study.seen is None else analysis.scores.fitted("observed").value
    if study.seen is not None:
        yield from study.attrition_notes("missing the outcome", 1.0 * study.seen - observed)
    for fit in study.assignment.retention[-1:]:
        yield from study.attrition_notes("a drop-out", (study.assignment.weights > 0) - fit.mean)
    if seldom := int(np.sum(observed < SELDOM_OBSERVED)):
        yield SELDOM_SEEN(rows=seldom)


def rows(results: Results) -> CheckRows:
    if (test := results.backend.attrition_test) is None:
        yield Inapplicable("Unequal loss", "no value is missing")
        return
    yield Row(
        "Unequal loss",
        test.share - test.others,
        f"the share lost where {test.arm}, {percent(test.share)}, less that of the rest, "
        f"{percent(test.others)}",
        "The arms that are left may not be alike.",
        test.p_value,
    )
