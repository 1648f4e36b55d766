"""The warnings of a study with several arms, and its rows of ``checks()``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from ivotr.arms.analysis import ArmsAnalysis
from ivotr.arms.backend import ArmsBackend, against_reference
from ivotr.arms.propensity import Multinomial
from ivotr.checks import attrition, departures, influence, placebos, small_samples
from ivotr.checks.agreement import DISAGREEMENT
from ivotr.checks.balance import LARGEST_IMBALANCE
from ivotr.checks.contrasts import rare_event_factor, unexplained
from ivotr.checks.first_stage import WEAK_INSTRUMENT
from ivotr.checks.inputs import RULE_UNADJUSTED
from ivotr.checks.overlap import POOR_OVERLAP
from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.arrays import Array, gram, moments
from ivotr.core.notes import Note, NoteKind
from ivotr.core.thresholds import CLEAR_P, CLEAR_Z, EXTREME_PROBABILITY, FEW_ROWS, WEAK_F
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.engine.results import Results
from ivotr.estimands.keys import Key
from ivotr.inference.equality import joint_p
from ivotr.inference.estimate import Estimate

RARE_ARM = NoteKind(
    "rare-arm",
    "Only {rows:rows} had {arm}, so the intervals of regimes that give it are rough. Merge it "
    "with an arm that is like it.",
)
STRATA_INCOMPLETE = NoteKind(
    "strata-incomplete",
    "{share:percent} of the rows were dropped, since their strata lack some level of {assigner}. "
    "The figures are for the rest. To keep them, merge strata in which each level had the same "
    "chance.",
)
FEW_FOR_EFFECTS = NoteKind(
    "few-units-for-effects",
    "The rows or clusters are few for every level and arm to have its own unshrunk slopes, so the "
    "figures may be far off. Use the default models, or fewer terms.",
)
STRATA_COVARY = NoteKind(
    "strata-covary-for-arms",
    "Compliance and the effects vary together across strata that are too small to be corrected, so "
    "effects and values may be biased. Add covariates that tell those strata apart.",
)
LEVELS_IMBALANCED = NoteKind(
    "levels-imbalanced",
    "After weighting, {term} still differs by {gap:.2f} standard deviations across {assigner}, so "
    "its model may be wrong and the figures biased. Give nuisance['{role}'] more terms.",
)
_IF_WEAK = "Merge arms that the instrument does not tell apart, or get more data."


def arms_notes(backend: ArmsBackend, results: Results) -> list[Note]:
    analysis, study, rows = backend.analysis, backend.analysis.study, backend.analysis.rows
    found = [*_weakness(analysis), *attrition.notes(backend), *study.found]
    if lost := study.selection.one_armed:
        found.append(STRATA_INCOMPLETE(share=lost / (lost + rows.size)))
    for arm in analysis.arms.order:
        if (takers := rows.tally(study.taken == arm)) < FEW_ROWS:
            found.append(RARE_ARM(rows=takers, arm=analysis.arms.says(arm)))
    unshrunk = (k for k in ("instrument", "gamma") if k not in analysis.chosen.penalties)
    linear = not isinstance(analysis.arm_scores.propensity, Multinomial)  # It needs no shrinking.
    if analysis.design.crowded and any(
        matrix_of(analysis, Key(k)).names for k in unshrunk if k == "gamma" or not linear
    ):
        found.append(FEW_FOR_EFFECTS())
    for check in (departures.notes, small_samples.notes, attrition.missingness_notes):
        found += check(analysis)
    found += [*_poor_overlap(analysis), *influence.notes(results)]
    found += _covarying_strata(analysis)
    gaps = balance_table(analysis).set_index("term")
    if (gaps["weighted_difference"] > gaps["tolerable"]).any():
        worst = str(gaps["weighted_difference"].idxmax())
        found.append(LEVELS_IMBALANCED(term=worst, gap=gaps["weighted_difference"][worst]))
    if (p := _agreement_p(analysis)) < CLEAR_P:
        found.append(DISAGREEMENT(p=p))
    used = backend.rule.record.matrix_spec.inputs if backend.rule else ()
    if outside := [name for name in used if name not in study.readable_columns]:
        found.append(RULE_UNADJUSTED(columns=outside))
    return [*found, *filter(None, [results.headline.impossible]), *backend.fallback_notes()]


def pair_name(analysis: ArmsAnalysis, pair: tuple[int, int]) -> str:
    return " against ".join(str(analysis.arms.labels[arm]) for arm in pair)


def _weakness(analysis: ArmsAnalysis) -> Iterator[Note]:
    if analysis.weak:
        pair = min(analysis.strengths, key=analysis.strengths.__getitem__)
        measure, f = f"conditional F of {pair_name(analysis, pair)}", analysis.strengths[pair]
        yield WEAK_INSTRUMENT(measure=measure, f=np.floor(10 * f) / 10, remedy=_IF_WEAK)


def _covarying_strata(analysis: ArmsAnalysis) -> Iterator[Note]:
    scores = analysis.arm_scores
    contrasts = (scores.points[t] - scores.points[u] for t, u in analysis.arms.pairs)
    if len(analysis.study.assignment.labels) > 1 and any(
        abs(scores.in_strata.covariation(each)) > CLEAR_Z for each in contrasts
    ):
        yield STRATA_COVARY()


def _poor_overlap(analysis: ArmsAnalysis) -> Iterator[Note]:
    """Find a level whose chance is under 0.01, and under half of its share, in some rows."""
    propensity, levels, rows = analysis.arm_scores.propensity, analysis.study.levels, analysis.rows
    if isinstance(propensity, Multinomial) and levels is not None:
        for level in levels.order:
            chance = propensity.chances[:, level]
            if low := rows.tally(chance < min(EXTREME_PROBABILITY, rows.mean(chance) / 2)):
                ends = {"low": chance.min(), "high": chance.max()}
                yield POOR_OVERLAP(assigned=levels.says(level), rows=low, **ends)


def _level_directions(analysis: ArmsAnalysis) -> Array:
    """Give each level's indicator, or each column, as a combination of the models' Z: (m, J)."""
    z, weights = analysis.arm_scores.first_stage.regressors[:, 1:], analysis.rows.weights
    columns = np.column_stack(list(analysis.study.assigned_columns.values()))
    return gram(z, weights / len(z), columns)  # Z has mean 0, and covariance I.


def balance_table(analysis: ArmsAnalysis) -> pd.DataFrame:
    """Give each covariate's largest standardised difference between one level and the rest.

    That is ``mean[r x]``, for x standardised and r the level's indicator less its chance, over its
    variance. The chance is constant at first, and then as modelled. A `tolerable` difference is the
    larger of 0.1 and three of the noisiest level's errors. A column of numbers is scaled to the
    variance of a fair coin.
    """
    scores, rows, matrix = analysis.arm_scores, analysis.rows, analysis.study.covariates
    centre, spread = moments(matrix.own, rows.weights)
    x, directions = (matrix.own - centre) / spread, _level_directions(analysis)
    if analysis.study.levels is None:
        directions = directions / (2 * np.linalg.norm(directions, axis=0))
    before = scores.first_stage.regressors[:, 1:] @ directions / (directions**2).sum(axis=0)
    variances = np.einsum("aj,iab,bj->ij", directions, scores.propensity.omega, directions)
    after = scores.propensity.z @ directions / np.maximum(variances, 1e-12)
    table = {
        name: np.abs(gram(x, rows.weights / len(x), r)).max(axis=1) if x.size else np.zeros(0)
        for name, r in (("difference", before), ("weighted_difference", after))
    }
    noise = np.sqrt(np.diag(analysis.design.covariance(after.T * rows.weights)).max())
    tolerable = max(LARGEST_IMBALANCE, CLEAR_Z * noise)
    return pd.DataFrame({"term": list(matrix.matrix_spec.names), **table, "tolerable": tolerable})


def _agreement_p(analysis: ArmsAnalysis) -> float:
    """Test that e is unrelated to the m - q combinations of z that move nobody (after Sargan 1958).

    It is NaN if there are none.
    """
    scores = analysis.arm_scores
    spare = null_space(np.tensordot(analysis.rows.weights, scores.delta, 1).T).T
    moments = [analysis.mean(scores.moment(each)) for each in spare]
    return joint_p(moments, [1.0] * len(moments), analysis.design) if moments else np.nan


def _effects_on(
    analysis: ArmsAnalysis, _: Analysis, values: Array, seen: Array
) -> list[tuple[Estimate, float]]:
    """Give each level's adjusted effect on `values` (n,) among those `seen`, against the rest.

    Beside each is its `rare_event_factor`, whose q is the modelled variance of the level's z.
    """
    scores, left, rows = analysis.arm_scores, unexplained(analysis, values, seen), analysis.rows
    effects = []
    for direction in _level_directions(analysis).T:
        z, usual = scores.propensity.z @ direction, scores.propensity.omega @ direction @ direction
        if (variance := rows.mean(seen * z**2)) > 1e-12:
            effect = analysis.mean(scores.covariance_with(direction, left)) / variance
            effects.append((effect, rare_event_factor(rows, left, z, usual)))
    return effects


def arms_rows(backend: ArmsBackend, results: Results, placebo_names: Sequence[str]) -> CheckRows:
    analysis = backend.analysis
    for pair, f in analysis.strengths.items():
        name, failure = (
            f"Strength: {pair_name(analysis, pair)}",
            f"The instrument is weak. {_IF_WEAK}",
        )
        yield Row(name, f, "the conditional F", failure, fails=f < WEAK_F)
    if (gaps := balance_table(analysis).set_index("term")).empty:
        yield Inapplicable("Balance", "the formula has no covariates")
    else:
        yield Row(
            "Balance",
            round(gaps["weighted_difference"].max(), 6),
            "the largest standardised difference of a level from the rest, after adjustment; "
            f"before it, {gaps['difference'].max():.2f} in {gaps['difference'].idxmax()}",
            f"The model of {analysis.study.name_of('instrument')} may be wrong.",
            fails=bool((gaps["weighted_difference"] > gaps["tolerable"]).any()),
        )
    yield from placebos.rows(analysis, placebo_names, partial(_effects_on, analysis))
    yield Inapplicable("Validity", "that test needs a binary treatment and instrument")
    yield from attrition.rows(results)
    if spare := analysis.study.z.shape[1] - analysis.study.treatment_columns:
        failure = "One is invalid, or they move people whose effects differ."
        figure_is = "the number of levels or columns beyond those that the arms need"
        yield Row("Agreement of instruments", spare, figure_is, failure, _agreement_p(analysis))
    else:
        yield Inapplicable("Agreement of instruments", "it needs more levels than there are arms")
    effects = [
        results.headline.differences[against_reference(analysis, k)] for k in analysis.effects
    ]
    moves = [row for each in effects for row in influence.unit_rows(analysis, each)]
    yield max(moves, key=lambda row: abs(row.figure) if isinstance(row, Row) else -1.0)
