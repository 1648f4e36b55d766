"""Rank the rows by a prediction made without them, and see what the instrument finds there."""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.core.numbers import write
from ivotr.core.tracked import Tracked
from ivotr.design.rows import Fold, Rows
from ivotr.design.splits import Split
from ivotr.engine.analysis import Analysis
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.groups import Subgroup, subgroup
from ivotr.engine.results import Results
from ivotr.estimands.targets import POPULATION
from ivotr.inference.estimate import (
    Estimate,
    degrees_of_freedom,
    two_sided_p,
    with_spread,
    z_statistic,
)
from ivotr.inference.fold_variance import Decisions, fold_spread, two_actions
from ivotr.inference.interval import shared_format
from ivotr.questions.subgroups import equality_line, group_tables
from ivotr.report import context
from ivotr.report.answers import Answer, document, effect_name
from ivotr.report.document import Table
from ivotr.report.sentences import sentences
from ivotr.smoothing.cate_model import PRECISE, CateModel
from ivotr.smoothing.smoother import Smoother

RANKING_SPREAD = 1.2  # The factor is empirical. docs/validation.md shows its coverage.


@dataclass(frozen=True, eq=False)
class Ranked:
    """Groups from the lowest prediction to the highest, and each one's mean prediction."""

    groups: list[Subgroup]
    predicted: list[float]


@dataclass(frozen=True, eq=False)
class Calibration:
    """`area` lies between the gain curve and a lottery. `pvalue` tests that the ranking is real."""

    ranked: Ranked
    slope: Estimate | None
    area: Estimate
    pvalue: float


def calibration(effects: ConditionalEffects, count: int, found: list[Note]) -> Calibration:
    """Group the rows by their effect as predicted without their fold, and estimate each group's.

    With d the prediction's departure from the average and G the effect's score, the slope is
    ``cov(G, d) / var(d)`` (Chernozhukov and others 2018). The area is the covariance of G with d's
    rank, from 0 to 1: the Qini coefficient (Yadlowsky and others 2025).
    """
    analysis, model = effects.analysis, effects.model()
    rows, split = analysis.rows, Split.of(analysis.rows, analysis.nuisance.folds)
    departures = np.array([_departures(model, split.fold(fold)) for fold in range(split.count)])
    level = analysis.average_effect(POPULATION).estimate
    ranked = _ranked(analysis, level + departures, split, count, found, learned=True)
    ranks = np.array([_span(each, rows).mean(axis=0) - 0.5 for each in departures])
    own = _own(departures, split)
    slope = None
    if (variance := rows.mean(_share(analysis) * own.treat**2)) > 1e-18 * np.ptp(
        analysis.study.y
    ) ** 2:
        slope = _covariance(analysis, own, variance)
    area = _covariance(analysis, _own(ranks, split), rows.mean(_share(analysis)))
    return Calibration(ranked, slope, area, _in_sequence(analysis, model, split))


def risk_groups(effects: ConditionalEffects, count: int, found: list[Note]) -> Ranked:
    """Group the rows by the smooth fit, without their fold, of ``Y - T tau``.

    That has the mean of the outcome without treatment. Leaving the fold out avoids the bias of
    endogenous stratification (Abadie, Chingos and West 2018).
    """
    analysis, (rows, scores) = effects.analysis, (effects.analysis.rows, effects.analysis.scores)
    models = analysis.identification.effect_models.items()
    effect = sum(sign * analysis.nuisance.model(key).values.value for key, sign in models)
    untreated = scores.y.value - analysis.study.kind.actions_taken(scores.t) * effect
    smoother, split = Smoother(effects.features(), rows), Split.of(rows, analysis.nuisance.folds)
    target, risks = smoother.target(untreated), []
    for fold in range(split.count):
        fitted = smoother.without(split.fold(fold), [target]).fit(target, PRECISE)
        values = smoother.features.x.times(fitted.coef)
        risks.append(values - rows.mean(values) + target.level)
    return _ranked(analysis, np.array(risks), split, count, found, learned=False)


def _departures(model: CateModel, left_out: Fold) -> Array:
    """Predict how each row's effect departs from the average. A fold's own level is only noise."""
    effect = model.fit(left_out)
    values = effect.features.x.times(np.append(0.0, effect.smooth.coef[1:]))
    return values - model.rows.mean(values)


def _span(values: Array, rows: Rows) -> Array:
    """Give the share of the weight below each row's value, and the share at or below it."""
    scale = np.ptp(values) or 1.0
    place = np.unique(((values - values.min()) / scale).round(10), return_inverse=True)[1]
    edges = np.append(0.0, np.bincount(place, rows.weights).cumsum()) / rows.weights.sum()
    return np.array([edges[place], edges[place + 1]])


def _own(by_fold: Array, split: Split) -> Decisions:
    return Decisions(two_actions(split.own(by_fold)), {"ranking": by_fold})


def _alignment(members: Array, predicted: Array, rows: Rows) -> float:
    """Give the absolute weighted correlation of a group's `members` and `predicted` (n,)."""
    covariance = np.cov(members, predicted, aweights=rows.weights, ddof=0)
    return abs(covariance[0, 1]) / (np.sqrt(covariance[0, 0] * covariance[1, 1]) or 1.0)


def _sharing(values: Decisions, alignment: float) -> Decisions:
    """Scale the folds' disagreement by ``RANKING_SPREAD alignment``: the part that adds to the
    variance.

    `alignment` is the size of a group's correlation with the prediction. A fold's noise turns the
    other folds' ranking, which moves a group as far as it lies at an end.
    """
    scale = RANKING_SPREAD * alignment
    by_fold = {split: scale * each for split, each in values.by_fold.items() if scale}
    return Decisions(two_actions(values.treat), by_fold)


def _ranked(
    analysis: Analysis, by_fold: Array, split: Split, count: int, found: list[Note], learned: bool
) -> Ranked:
    """Cut the rows into `count` groups of equal weight, by `by_fold` (folds, n), and estimate
    each's effect.

    Each row is ranked by its own fold's predictions. Tied rows are shared among the groups that
    they span.
    """
    rows, predicted = analysis.rows, _own(by_fold, split).treat
    below, through = np.array([_span(each, rows) for each in by_fold]).transpose(1, 0, 2)
    groups, means = [], []
    for number in range(count):
        inside = np.minimum(through, (number + 1) / count) - np.maximum(below, number / count)
        members = _own(np.where(inside > 1e-12, inside, 0.0) / (through - below), split)
        name = f"{number + 1}{ {0: ' (lowest)', count - 1: ' (highest)'}.get(number, '') }"
        shared = _alignment(members.treat, predicted, rows) if learned else 0.0
        groups.append(subgroup(analysis, name, _sharing(members, shared), found))
        weights = members.treat * (_share(analysis) if learned else 1.0)
        means.append(rows.mean(weights * predicted) / (rows.mean(weights) or np.nan))
    return Ranked(groups, means)


def _share(analysis: Analysis) -> Array:
    """Give each row's weight in the target group."""
    return analysis.estimand.target.row_weights(analysis.scores)


def _excess(analysis: Analysis) -> Tracked:
    """Give the score of each row's effect, less the target's average."""
    (untreated, treated), share = (
        analysis.action_scores(analysis.estimand),
        analysis.estimand.share(analysis.scores),
    )
    average = analysis.average_effect(analysis.estimand.target).estimate
    return treated - untreated - (average if share is None else share * average)


def _covariance(analysis: Analysis, values: Decisions, scale: float) -> Estimate:
    """Estimate ``mean[(G - mean G) (v - mean v)] / scale`` in the target, for the effect's score G
    and `values` v.
    """
    rows, share = analysis.rows, _share(analysis)
    centred = values.treat - rows.mean(share * values.treat) / rows.mean(share)
    excess = _excess(analysis) / scale
    estimate = analysis.mean(excess * centred)
    return with_spread(estimate, fold_spread(_sharing(values, 1.0), excess, rows))


def _in_sequence(analysis: Analysis, model: CateModel, split: Split) -> float:
    """Give the one-sided p-value that the effect's score rises with the predicted rank.

    Fold f is ranked by a model of the earlier folds alone, and weighted by the root of f, so that
    the folds' errors add (Wager 2024). Folds that have all seen each other would reject too often.
    """
    ranks = np.zeros(len(analysis.rows))
    for fold in range(1, split.count):
        departures = _departures(model, split.fold(fold, split.count))
        ranks += (
            (_span(departures, analysis.rows).mean(axis=0) - 0.5) * split.share(fold) * fold**0.5
        )
    gain = _covariance(analysis, Decisions(two_actions(ranks)), 1.0)
    tail = two_sided_p(z_statistic(gain.estimate, gain.se), degrees_of_freedom(gain)) / 2
    return tail if gain.estimate > 0 else 1 - tail


def calibration_table(
    results: Results, found: Calibration, notes: list[Note], level: float
) -> Answer:
    analysis = results.analysis
    shown = "is real" if found.pvalue < 1 - level else "is not shown to be real"
    lines = [f"The ranking {shown} (one-sided {context.p_is(found.pvalue)})."]
    if found.slope is not None:
        lines.append(
            f"The slope of the effect on its prediction is {found.slope.format(level=level)}. It "
            "would be 1 for predictions of the right size, and 0 for useless ones."
        )
    lines += [
        f"The area between the gain curve and a lottery is {found.area.format(level=level)}: the "
        "average, over all shares, of what choosing by the ranking adds for each person.",
        "Each row is ranked by a model that was fitted without it. For the test, each fold is "
        "ranked by the folds before it alone.",
    ]
    title = f"Predicted and estimated effect {effect_name(analysis)}"
    table, printed = _groups(results, found.ranked, "Predicted", title, lines, notes, level)
    slope = (np.nan, np.nan) if found.slope is None else (found.slope.estimate, found.slope.se)
    figures = {"slope": slope[0], "slope_se": slope[1], "area": found.area.estimate}
    return table.assign(**figures, area_se=found.area.se, p_ranking=found.pvalue), printed


def risk_groups_table(
    results: Results, ranked: Ranked, p_equal: float, notes: list[Note], level: float
) -> Answer:
    analysis = results.analysis
    outcome = analysis.study.outcome_name
    lines = [] if np.isnan(p_equal) else [equality_line(p_equal)]
    lines.append(f"Rows are ranked by {outcome} without treatment, predicted without their fold.")
    title = f"Effect {effect_name(analysis)}, by predicted {outcome} without it"
    table, printed = _groups(results, ranked, "Untreated", title, lines, notes, level)
    return table.assign(p_equal=p_equal), printed


def _groups(
    results: Results,
    ranked: Ranked,
    heading: str,
    title: str,
    lines: list[str],
    notes: list[Note],
    level: float,
) -> Answer:
    analysis = results.analysis
    table, cells = group_tables(analysis, ranked.groups, level)
    spec = shared_format(group.effect for group in ranked.groups if group.effect is not None)
    predictions = [heading, *(write(each, spec) for each in ranked.predicted)]
    header, *rows = (
        [*row[:2], added, *row[-3:]] for row, added in zip([cells.header, *cells.rows], predictions)
    )
    lines += [*sentences(notes, analysis), context.assumptions(analysis, levels=False)]
    printed = document(results, title, Table(header, rows), lines)
    return table.assign(predicted=ranked.predicted), printed
