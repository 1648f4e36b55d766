"""Test whether the effect is the same at all values of the covariates.

If it is, Y - effect T is unrelated to the instrument at every L, and so to the instrument times any
function of L. That divides by no delta, and needs no learned rule. Each variance is taken with the
hypothesis imposed, which keeps the test's size under heavy tails and rare levels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ivotr.analysis.engine import Analysis
from ivotr.analysis.predictions import design_of
from ivotr.core.arrays import Array, blocks, take_rows
from ivotr.core.sample import Rows
from ivotr.nuisance.model import Key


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


def heterogeneity(analysis: Analysis) -> Heterogeneity:
    design = analysis.study.covariates
    terms, lines = design.terms, len(design.terms.owner)
    few = take_rows(design.basis, analysis.rows.sample(5_000))[:, 1:] @ terms.directions
    single = np.bincount(terms.owner)[terms.owner] == 1
    curved = [int(k) for k in np.flatnonzero(single) if len(np.unique(few[:, k].round(9))) > 2]
    score, variance = _moments(analysis, curved)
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
    # One term may stand out, or many may add up. Simes's rule joins the two without much loss.
    straight, bent = ([t.p_value for t in tests if t.curved == kind] for kind in (False, True))
    sparse = min(_simes(straight) / 0.8, _simes(bent) / 0.2) if bent else _simes(straight)
    overall = _simes([sparse, _test(score, variance, np.arange(lines))[2]])
    return Heterogeneity(overall, sorted(tests, key=lambda test: round(test.p_value, 12)))


def _moments(analysis: Analysis, curved: list[int]) -> tuple[Array, Array]:
    """Give the sums of instrument x feature x residual, and their covariance."""
    rows, scores, design = analysis.rows, analysis.scores, analysis.study.covariates
    instrument, exposure = analysis.target.contrast(scores)
    controls, weights = design_of(analysis, Key("pooled")).basis, rows.weights

    def unexplained(values: Array) -> Array:
        return values - controls @ (controls.T @ (weights * values)) / len(rows)

    y, t = unexplained(scores.y.value), unexplained(exposure)
    plain = y - rows.mean(instrument * y) / rows.mean(instrument * t) * t
    instrument = instrument * _precision(np.abs(plain), unexplained(np.abs(plain)), controls, rows)

    def features() -> Iterator[tuple[slice, Array]]:
        for part in blocks(*design.basis.shape):
            lines = design.terms.directions.T @ design.basis[part, 1:].T
            ones, bumps = np.ones((1, lines.shape[1])), np.exp(-(lines[curved] ** 2) / 2)
            yield part, np.vstack([ones, lines, bumps]) * instrument[part]

    explained, moved, reached = 0.0, np.zeros(1), np.zeros(1)
    for part, x in features():
        explained = explained + (x * weights[part]) @ controls[part] / len(rows)
        moved, reached = moved + x @ (weights * t)[part], reached + x @ (weights * y)[part]
    residual = weights * (y - reached[0] / moved[0] * t)
    if np.abs(residual).max() <= 1e-9 * np.abs(scores.y.value).max():
        residual[:] = 0.0
    sums, variance = [], np.zeros((len(moved) - 1,) * 2)
    for part, x in features():
        x = x - explained @ controls[part].T
        parts = (x[1:] - np.outer(moved[1:] / moved[0], x[0])) * residual[part]
        if rows.clusters is None:
            variance += parts @ parts.T
        sums.append(parts if rows.clusters is not None else parts.sum(axis=1, keepdims=True))
    stacked = np.hstack(sums)
    if rows.clusters is not None:
        by_cluster = rows.by_unit(stacked.T)
        variance = by_cluster.T @ by_cluster
    spare = max(len(rows) - controls.shape[1] - 1, 1)
    return stacked.sum(axis=1), variance * len(rows) / spare


def _precision(size: Array, unexplained: Array, controls: Array, rows: Rows) -> Array | float:
    """Weigh down the rows whose residuals are predictably large, as far as that is clear."""
    usual = rows.mean(size)
    pattern = size - unexplained - usual
    by_chance = controls.shape[1] * rows.mean(rows.weights * unexplained**2) / rows.units
    if rows.mean(pattern**2) <= 3 * by_chance:
        return 1.0
    kept = 1 - 3 * by_chance / rows.mean(pattern**2)
    return np.maximum(1 + kept * pattern / usual, 0.5) ** -2.0


def _test(score: Array, variance: Array, chosen: Array) -> tuple[float, int, float]:
    from scipy.special import chdtrc

    sizes, vectors = np.linalg.eigh(variance[np.ix_(chosen, chosen)])
    informed = sizes > 1e-9 * np.diag(variance).max()
    statistic = float(((score[chosen] @ vectors[:, informed]) ** 2 / sizes[informed]).sum())
    df = int(informed.sum())
    return statistic, df, float(chdtrc(df, statistic)) if df else 1.0


def _simes(p_values: list[float]) -> float:
    return min(1.0, *(len(p_values) * p / k for k, p in enumerate(sorted(p_values), 1)))
