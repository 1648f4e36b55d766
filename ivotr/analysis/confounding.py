"""Ask whether a flexible learner still finds confounding that the default models missed.

It learns the outcome's residual on half of the units. If its prediction for the others is real,
and the instrument's residual follows that too, their product is a bias.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivotr.analysis.engine import Analysis
from ivotr.analysis.predictions import matrix_of
from ivotr.core import sizes
from ivotr.core.arrays import Array, gram, take_rows
from ivotr.design.groups import Within
from ivotr.design.rows import Rows
from ivotr.design.splits import Split
from ivotr.intake.findings import Finding, Issue
from ivotr.nuisance.model import Key
from ivotr.smoothing.features import gaussian_kernel

BINS = 4
MOST_COVARIATES, LANDMARKS = 4, 64
LEARNED_Z, FOLLOWED_Z = 2.0, 3.0
NOTABLE_BIAS = 0.5  # In standard errors.


def missed_confounding(analysis: Analysis) -> Iterator[Finding]:
    study, nuisance, role = analysis.study, analysis.nuisance, analysis.target.weighted_by
    matrix, spec = matrix_of(analysis, Key("pooled")), nuisance.specs[role]
    if spec.terms is None or nuisance.specs["outcome"].terms is None or len(spec.terms.sources) < 1:
        return
    few = analysis.rows.sample(sizes.FITTING_ROWS)
    rows, centred = analysis.rows.take(few), study.assignment.centring(few)
    history = [values[few] for values in study.history.values()]
    terms = centred(np.vstack([take_rows(matrix.basis, few).T, *history]))
    terms[0] = 1.0
    residual = Within.of(terms.T, rows.weights, None)(centred(analysis.scores.y.value[few]))
    if rows.units < 2 * LANDMARKS or np.abs(residual).max() <= 1e-9 * np.abs(study.y).max():
        return
    x, names = _candidates(analysis, few)
    if not names:
        return
    chosen = _telling(x, residual * rows.weights, rows)
    within = Within.of(terms[: matrix.basis.shape[1]].T, rows.weights, None)
    learned = within(centred(_out_of_fold(x[chosen].T, residual, rows)))
    r = centred(analysis.target.contrast(analysis.scores)[few])
    scale = np.sqrt(centred.kept(rows.clusters))
    predicts, follows = (_z(learned * each, scale, rows) for each in (residual, r))
    if predicts < LEARNED_Z or abs(follows) < FOLLOWED_Z:
        return
    bias = rows.mean(learned * r) * rows.mean(learned * residual) / rows.mean(learned**2)
    error = np.linalg.norm(rows.by_unit(rows.weights * r * residual / scale)) / len(few)
    if (size := abs(bias) / error * np.sqrt(analysis.rows.size / rows.size)) > NOTABLE_BIAS:
        yield Finding.of(Issue.CONFOUNDING_LEFT, columns=[names[k] for k in chosen], size=size)


def _z(values: Array, scale: Array | float, rows: Rows) -> float:
    weighted = rows.weights * values
    return float(weighted.sum() / (np.linalg.norm(rows.by_unit(weighted / scale)) or 1.0))


def _candidates(analysis: Analysis, few: Array) -> tuple[Array, list[str]]:
    """Give the narrow terms' columns as ranks from 0 to 1, one row for each."""
    matrix = analysis.study.covariates
    sources = matrix.recipe.sources
    narrow = [
        k for k, source in enumerate(sources) if sources.count(source) <= sizes.WIDEST_IN_A_SURFACE
    ]
    ranks = pd.DataFrame(take_rows(matrix.own, few)[:, narrow]).rank().to_numpy().T / (len(few) + 1)
    return ranks, [matrix.recipe.names[k] for k in narrow]


def _telling(ranks: Array, residual: Array, rows: Rows) -> list[int]:
    """Pick the covariates in whose two-way tables the residual varies most."""
    count = len(ranks)
    if count <= MOST_COVARIATES:
        return list(range(count))
    bins = (ranks * BINS).astype(int)[:, None, :] == np.arange(BINS)[:, None]
    cells = bins.reshape(count * BINS, -1).astype(np.float32)
    residual = (residual / np.abs(residual).max()).astype(np.float32)
    sums, variances = (
        (cells * residual) @ cells.T,
        (cells * np.float32(rows.each(residual**2))) @ cells.T,
    )
    excess = np.divide(sums**2, variances, out=np.ones_like(sums), where=variances > 0) - 1
    evidence = np.triu(excess.reshape(count, BINS, count, BINS).sum(axis=(1, 3)), 1)
    chosen: dict[int, None] = {}
    for place in np.argsort(-evidence, axis=None)[: MOST_COVARIATES - 1]:
        if not chosen or evidence.flat[place] > evidence.max() / 2:
            chosen |= dict.fromkeys(divmod(int(place), count))
    return list(chosen)[:MOST_COVARIATES]


def _out_of_fold(ranks: Array, residual: Array, rows: Rows) -> Array:
    """Fit a kernel ridge regression on each half of the units, and predict the other."""
    x = ranks * (14.0 / ranks.shape[1])
    features, split = gaussian_kernel(x, x[np.argsort(rows.rank)[:LANDMARKS]]), Split.of(rows, 2)
    predicted = np.empty((2, len(x)))
    for fold in (0, 1):
        own = split.fold(1 - fold)
        trained, weights = features[own.positions], rows.weights[own.positions] * own.share
        information = gram(trained, weights) + np.eye(features.shape[1])
        coef = np.linalg.solve(information, (weights * residual[own.positions]) @ trained)
        predicted[fold] = features @ coef
    return split.own(predicted)
