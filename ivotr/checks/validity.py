"""Test the inequalities that a valid instrument with no defiers must keep (Kitagawa 2015).

For every range B of the outcome, encouragement only adds to the treated, and only takes from the
untreated: ``E[r (2t - 1) 1{T = t, Y in B}] >= 0`` for t = 0 and 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ivotr.checks import contrasts
from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.arrays import Array, take_rows
from ivotr.core.notes import Note, NoteKind, Rank
from ivotr.core.thresholds import CLEAR_P, EXTREME_PROBABILITY
from ivotr.design.groups import Within
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.engine.results import Results
from ivotr.errors import count
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.report.sentences import range_words

BINS = 10  # Deciles of the outcome, which give 110 inequalities.

INSTRUMENT_REFUTED = NoteKind(
    "instrument-refuted",
    "The data refute {assigner} as an instrument (p = {p:.1g}): it "
    "moves the share with {cell:cell} and {outcome} {range:range} the wrong way. It is not "
    "random, or reaches {outcome} by another path, or puts some people off treatment. Do not rely "
    "on the figures until you know which. See checks().",
    rank=Rank.REFUTATION,
)


@dataclass(frozen=True)
class Validity:
    """The worst `z` is where T is `treated` and Y runs from `low` to `high`.

    On tall data, the test used only `sampled` rows.
    """

    z: float
    p_value: float
    treated: int
    low: float
    high: float
    sampled: int | None


def validity(analysis: Analysis) -> Validity | None:
    """Test that ``(2t - 1) mean[r 1{T = t, Y in B}] >= 0``, for t = 0, 1 and each run B of Y's
    bins.

    These are Kitagawa's (2015) inequalities, with the covariates taken out of each indicator, and
    rows weighted by their inverse chance of being seen. `worst_shortfall` gives the p-value. None
    means that the test does not apply.
    """
    study, scores = analysis.study, analysis.scores
    if not all(map(analysis.has, (Quantity.TWO_TREATMENTS, Quantity.ASSIGNMENT))):
        return None
    tested = analysis.rows.ample()
    y = (study.y if study.times is None else study.times.outcome())[tested]
    seen, treatment = study.complete[tested], scores.t[tested]
    chance = (
        1.0 if study.followed is None else np.maximum(study.followed[tested], EXTREME_PROBABILITY)
    )
    if study.seen is not None:
        chance = chance * np.maximum(scores.fitted("observed").value[tested], EXTREME_PROBABILITY)
    if len(tops := np.unique(y[seen])) > BINS:
        rows = analysis.rows if len(tested) == len(study.y) else analysis.rows.take(tested)
        deciles = np.arange(1, BINS + 1) * (rows.tally(seen) - 1) // BINS
        tops = np.unique(rows.order_statistics(y, deciles, seen))
    bins = np.searchsorted(tops, y) == np.arange(len(tops))[:, None]
    # The chance of being seen is taken as known, which errs toward a pass.
    cells = np.vstack([(2.0 * t - 1) * (bins & (treatment == t)) for t in (0, 1)]) * seen / chance
    if whole := len(tested) == len(study.y):
        residuals = contrasts.unexplained(analysis, cells)
        means, covariance = contrasts.joint_effects(analysis, residuals, scores.r)
    else:
        means, covariance = _effects_in_a_sample(analysis, cells, tested)
    ranges = [(t, *ends) for t in (0, 1) for ends in combinations(range(len(tops) + 1), 2)]
    sums = np.zeros((len(ranges), len(cells)))
    for row, (t, start, end) in zip(sums, ranges):
        row[t * len(tops) + start : t * len(tops) + end] = 1.0
    worst, z, p = contrasts.worst_shortfall(
        analysis, sums @ means, sums @ covariance @ sums.T, len(tested) / len(study.y)
    )
    t, start, end = ranges[worst]
    inside = y[seen & bins[start:end].any(axis=0)]
    return Validity(z, p, t, inside.min(), inside.max(), None if whole else len(tested))


def _effects_in_a_sample(analysis: Analysis, cells: Array, tested: Array) -> tuple[Array, Array]:
    """Give ``mean[r e]`` for the residual e of each of the `cells` (q, m), and their covariance (q,
    q).

    That is the sum over units of the centred parts' outer products, times the design's mean squared
    inflation. r was fitted on many more rows, and is taken as known.
    """
    rows, basis = analysis.rows, matrix_of(analysis, Key("pooled")).basis
    shares = rows.weights[tested] / rows.weights[tested].sum()
    parts = Within.of(take_rows(basis, tested), shares * len(tested), None)(cells)
    parts *= analysis.scores.r.at(tested)
    means = parts @ shares
    parts -= means[:, None]
    parts *= shares
    parts = rows.take(tested).by_unit(parts.T)
    return means, parts.T @ parts * np.mean(np.square(analysis.design.leverage.inflation))


def notes(results: Results) -> Iterator[Note]:
    test = results.backend.once(validity)
    if test is not None and test.p_value < CLEAR_P:
        where = {"cell": Key("outcome", test.treated), "range": (test.low, test.high)}
        sampled = test.sampled or results.backend.sampled
        yield replace(INSTRUMENT_REFUTED(p=test.p_value, **where), sampled=sampled)


def rows(results: Results) -> CheckRows:
    if (test := results.backend.once(validity)) is None:
        yield Inapplicable("Validity", "it needs a binary treatment and a binary instrument")
        return
    study = results.analysis.study
    sample = "" if test.sampled is None else f" in a sample of {count(test.sampled)}"
    yield Row(
        "Validity",
        test.z,
        f"the lowest z of Kitagawa's inequalities{sample}, where "
        f"{study.treated_labels.says(test.treated)} and {study.outcome_name} is "
        f"{range_words(test.low, test.high)}. {contrasts.SIGN_OF_Z}",
        f"{study.name_of('instrument')} is invalid, or puts some people off treatment.",
        test.p_value,
    )
