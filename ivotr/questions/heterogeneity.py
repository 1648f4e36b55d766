"""Test whether the effect is the same at all values of the covariates.

If it is, Y - effect T is unrelated to the instrument at every L, and so to the instrument times any
function of L. That divides by no delta, and needs no learned rule. Each variance is taken with the
hypothesis imposed, which keeps the test's size under heavy tails and rare levels.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array, take_rows
from ivotr.core.computed import filled
from ivotr.core.numbers import p_value
from ivotr.core.tracked import Sweep, walk
from ivotr.core.walks import Extremes, over_blocks
from ivotr.design.groups import Within, quotient
from ivotr.design.rows import Rows
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.engine.results import Results
from ivotr.engine.unseen_events import levels_without_events
from ivotr.errors import joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.formulas.interactions import Interaction
from ivotr.inference.influence import UNSEEN_EVENTS
from ivotr.report import context
from ivotr.report.answers import Answer, document, effect_name
from ivotr.report.document import Table

MOST_TERMS = 8  # That are printed.


@dataclass(frozen=True)
class TermTest:
    columns: tuple[str, ...]
    curved: bool
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class Heterogeneity:
    pvalue: float
    terms: list[TermTest]


def heterogeneity(analysis: Analysis) -> Heterogeneity | None:
    """Test each term by the chi-square ``U' V^-1 U`` of its sums from `_moments`, and join the
    tests.

    The terms are the formula's, a bump in each continuous one, and any that the default models
    gained. Simes's (1986) rule joins the straight terms' p-values, and the curved ones'.
    Bonferroni's joins those two, with the weights 0.8 and 0.2. Simes's then joins the result with
    the chi-square of all the formula's terms.
    """
    matrix = analysis.study.covariates
    if not analysis.has(Quantity.DIFFERENCES) or not matrix.matrix_spec.names:
        return None
    terms, lines = matrix.terms, len(matrix.terms.owner)
    few = take_rows(matrix.basis, analysis.rows.sample(5_000))[:, 1:] @ terms.directions
    single = np.bincount(terms.owner)[terms.owner] == 1
    curved = [int(k) for k in np.flatnonzero(single) if len(np.unique(few[:, k].round(9))) > 2]
    added = _added_terms(analysis)
    score, variance = _moments(analysis, curved, list(added.values()))
    groups = [np.flatnonzero(terms.owner == term) for term in range(len(terms.sources))]
    tests = [
        TermTest(tuple(sorted(source)), False, *_test(score, variance, group))
        for source, group in zip(terms.sources, groups)
    ] + [
        TermTest(
            tuple(sorted(terms.sources[terms.owner[k]])),
            True,
            *_test(score, variance, np.array([place])),
        )
        for place, k in enumerate(curved, lines)
    ]
    end = lines + len(curved)
    for source, columns in added.items():
        start, end = end, end + len(columns)
        tests.append(
            TermTest(source, len(source) == 1, *_test(score, variance, np.arange(start, end)))
        )
    # One term may stand out, or many may add up. Simes's rule joins the two without much loss.
    straight, curves = ([t.p_value for t in tests if t.curved == kind] for kind in (False, True))
    sparse = min(_simes(straight) / 0.8, _simes(curves) / 0.2) if curves else _simes(straight)
    overall = _simes([sparse, _test(score, variance, np.arange(lines))[2]])
    return Heterogeneity(overall, sorted(tests, key=lambda test: round(test.p_value, 12)))


def _added_terms(analysis: Analysis) -> dict[tuple[str, ...], Array]:
    """Give the default models' interactions and thresholds (columns by rows), by their covariates.

    Each is standardised, and free of the formula's own terms.
    """
    matrix, by_source = matrix_of(analysis, Key("pooled")), defaultdict(list)
    for shape in (each for each in matrix.shapes if isinstance(each, Interaction)):
        by_source[tuple(sorted(matrix.source_of(shape)))].append(shape.terms(matrix.own).T)
    if not by_source:
        return {}
    within = Within.of(analysis.study.covariates.basis, analysis.rows.weights, None)
    added = {source: within(np.vstack(parts)) for source, parts in by_source.items()}
    return {source: quotient(x, x.std(axis=1, keepdims=True)) for source, x in added.items()}


def _moments(analysis: Analysis, curved: list[int], added: list[Array]) -> tuple[Array, Array]:
    """Give ``U = sum w r f(L) (y - b t)`` for each feature f but the constant, and its covariance.

    y and t are the residuals of Y and T on the default models' terms, and b is the common effect,
    which sets the constant's sum to 0. The features are the terms' standardised columns x,
    ``exp(-x**2 / 2)`` for each that is `curved`, and those `added`, all times `_precision`. The
    covariance allows for fitting the residuals and b, and for levels with no events.
    """
    rows, scores, matrix = analysis.rows, analysis.scores, analysis.study.covariates
    controls, weights = matrix_of(analysis, Key("pooled")).basis, rows.weights
    design = analysis.design
    within = design.unexplained(controls)
    y, t = within.in_place(np.array([scores.y.value, analysis.identification.exposure(scores)]))
    instrument = analysis.identification.contrast(scores)
    effect = rows.mean(instrument * y) / rows.mean(instrument * t)
    size = filled((len(y),), lambda part: np.abs(y[part] - effect * t[part]))
    precision = _precision(size, within, controls.shape[1], rows)
    del size

    def features(sweep: Sweep) -> Array:
        lines = sweep.value(matrix.basis).T[1:]
        x = np.empty((1 + len(matrix.terms.owner) + len(curved), lines.shape[1]))
        x[0], bumps = 1.0, x[len(x) - len(curved) :]
        np.matmul(matrix.terms.directions.T, lines, out=x[1 : len(x) - len(curved)])
        for bump, k in zip(bumps, curved):
            np.exp(-0.5 * x[1 + k] ** 2, out=bump)
        return np.vstack([x, *(each[:, sweep.part] for each in added)]) if added else x

    def sums(sweep: Sweep) -> Array:
        weighted = sweep.value(weights) * sweep.value(instrument) * sweep.value(precision)
        others = np.vstack([sweep.value(y), sweep.value(t), sweep.value(controls).T])
        return np.asarray(features(sweep) @ (others * weighted).T)

    totals = walk(len(rows), sums)
    reached, moved, explained = totals[:, 0], totals[:, 1], totals[:, 2:] / len(rows)
    residual = np.subtract(y, reached[0] / moved[0] * t, out=y)
    if Extremes.of(residual).size <= 1e-9 * Extremes.of(scores.y.value).size:
        return np.zeros(len(moved) - 1), np.zeros((len(moved) - 1,) * 2)

    def influence(sweep: Sweep) -> Array:
        x, unexplained = features(sweep), sweep.value(weights) * sweep.value(residual)
        b = x * (precision * residual) if design.reshapes_influence else None
        x *= sweep.value(precision) * sweep.value(instrument) * unexplained
        if design.contrast is None:  # Otherwise the design takes the covariates out.
            x -= explained @ (sweep.value(controls).T * unexplained)
        return x if b is None else design.influence(x, b)

    if design.adds_by_row:
        variance = walk(len(rows), lambda sweep: (u := influence(sweep)) @ u.T)
    else:
        variance = design.covariance(influence(Sweep(slice(None)))) * len(rows) ** 2
    variance *= rows.size / max(rows.size - controls.shape[1] - 1, 1)
    for level in levels_without_events(analysis, matrix):  # Its residuals show no variance.
        step = UNSEEN_EVENTS * analysis.nuisance.sample.event_size
        event_impact = (np.abs(instrument * rows.each(weights)) * precision)[level.members]
        event = step * (features(Sweep(level.members)) * event_impact).mean(axis=1)
        variance += np.outer(event, event)
    # The common effect was fitted to the first sum, which takes a part of each of the others.
    beyond = np.column_stack([-moved[1:] / moved[0], np.eye(len(moved) - 1)])
    return beyond @ reached, beyond @ variance @ beyond.T


def _precision(size: Array, within: Within, terms: int, rows: Rows) -> Array:
    """Give weights (n,) of ``max(1 + c d / mean[size], 0.5)**-2``, less for predictably noisy rows.

    d is the centred regression of the residuals' `size` on some `terms`. ``c = max(1 - 3 v /
    mean[d**2], 0)`` shrinks it, with v the variance that d would have by chance. `size` is
    overwritten, since a summary's peak in memory is here.
    """
    usual, coef, each_weight = rows.mean(size), within.coefficients(size), rows.each(rows.weights)

    def squares(part: slice) -> Array:
        fit, weights = within.x[part] @ coef, rows.weights[part]
        missed = (weights * each_weight[part]) @ (size[part] - fit) ** 2
        size[part] = fit - usual
        return np.array([missed, weights @ size[part] ** 2]) / len(rows)

    missed, spread = over_blocks(len(rows), squares)
    by_chance = terms * missed / rows.units * rows.size / len(rows)
    if spread <= 3 * by_chance:
        return np.broadcast_to(1.0, len(size))
    size *= (1 - 3 * by_chance / spread) / usual
    size += 1
    return np.power(np.maximum(size, 0.5, out=size), -2.0, out=size)


def _test(score: Array, variance: Array, chosen: Array) -> tuple[float, int, float]:
    """Give ``U' V^-1 U`` for the `chosen` sums, with V's rank and the chi-square p-value."""
    from scipy.special import chdtrc

    sizes, vectors = np.linalg.eigh(variance[np.ix_(chosen, chosen)])
    informed = sizes > 1e-9 * np.diag(variance).max()
    statistic = float(((score[chosen] @ vectors[:, informed]) ** 2 / sizes[informed]).sum())
    df = int(informed.sum())
    return statistic, df, float(chdtrc(df, statistic)) if df else 1.0


def _simes(p_values: list[float]) -> float:
    """Give ``min(m p_(k) / k)`` over the m sorted p-values (Simes 1986)."""
    return min(1.0, *(len(p_values) * p / k for k, p in enumerate(sorted(p_values), 1)))


def _term(test: TermTest) -> str:
    return ":".join(test.columns) + (" (curve)" if test.curved else "")


def heterogeneity_line(test: Heterogeneity, level: float) -> str:
    if test.pvalue >= 1 - level:
        return f"The effect is not shown to vary with the covariates ({context.p_is(test.pvalue)})."
    leading = [each for each in test.terms[:3] if each.p_value * len(test.terms) < 1 - level]
    names = dict.fromkeys(":".join(each.columns) for each in leading)
    where = f"most clearly with {joined(names)}" if names else "though with no one of them clearly"
    return f"The effect varies with the covariates ({context.p_is(test.pvalue)}), {where}."


def heterogeneity_table(results: Results, test: Heterogeneity) -> Answer:
    analysis = results.analysis
    listed = [
        (_term(t), t.statistic, t.df, t.p_value, min(1.0, t.p_value * len(test.terms)))
        for t in test.terms
    ]
    table = pd.DataFrame(listed, columns=["term", "statistic", "df", "p_value", "p_adjusted"])
    rows = [
        [name, f"{size:.2f}", str(df), p_value(p), p_value(adjusted)]
        for name, size, df, p, adjusted in listed
    ]
    header = ["Term", "Chi-square", "df", "p-value", "Adjusted"]
    shown = (
        f"the {MOST_TERMS} clearest of {len(rows)} terms" if len(rows) > MOST_TERMS else "each term"
    )
    lines = [
        heterogeneity_line(test, 0.95),
        f"The table tests {shown} alone. Adjusted p-values are Bonferroni's.",
        "An effect that varies need not change sign, so a rule may still gain nothing.",
    ]
    title = f"Does the effect {effect_name(analysis)} vary?"
    return table, document(results, title, Table(header, rows[:MOST_TERMS]), lines)
