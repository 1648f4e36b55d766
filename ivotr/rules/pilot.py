"""Smooth the noisy scores once, so that every kind of rule can be learned from the result."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, top_share
from ivotr.design.rows import Rows
from ivotr.smoothing.features import Features, with_surfaces
from ivotr.smoothing.smoother import Smooth, Smoother, likely_surfaces, relevance

LEAST_SIZE = 0.5  # Of the average noise, so that no rows get great weight by luck.
NEGLIGIBLE = 0.02  # The share of the fitted variance that the weakest terms may take with them.
CLEAR_PAIR = 4.0  # A log Bayes factor.


class Detail(Enum):
    """How much shape a kind of rule can use."""

    LINE = auto()
    USUAL = auto()
    THOROUGH = auto()  # Also tries a surface in the likeliest covariates, whatever they show alone.


@dataclass(frozen=True, eq=False)
class Covariates:
    """A rule's covariates as smooth `features`.

    The formula's own features are ``(x - centre) @ loadings``, for its model columns x. `uses`
    marks the terms that each column of the problem has a part in.
    """

    features: Features
    centre: Array
    loadings: Array
    uses: Array


@dataclass(frozen=True, eq=False)
class Pilot:
    """The scores' fitted mean in each row (`values`), as `coef` on `features`.

    `error` is the standard error of the scores' average, and `evidence` a chi-square for the fitted
    mean against a constant. `matters` is the chance that each of the formula's terms does.
    """

    covariates: Covariates
    features: Features
    coef: Array
    values: Array
    error: float
    evidence: float
    matters: Array
    penalty: float

    @property
    def used(self) -> Array:
        """Mark the formula's terms that the fitted mean depends on."""
        features = self.features
        return relevance(features, np.bincount(features.owner, self.coef[1:] != 0)) > 0

    def less(self, known: Array) -> "Pilot":
        """Take off a function that is given by its coefficients on the first features."""
        coef = self.coef - np.pad(known, (0, len(self.coef) - len(known)))
        matters = self.matters.copy()
        matters[self.features.owner[np.flatnonzero(known[1:])]] = 1.0
        return replace(self, coef=coef, values=self.features.x.times(coef), matters=matters)

    def fade(self, half: float) -> float:
        """Give the share of the scores' own detail to keep: none at first, and all in the limit.

        The smooth function need not be the truth, so a rule must come to rest on the scores.
        """
        return max(0.0, 1 - 0.5 * half / max(self.evidence, 1e-9))


def exactly(covariates: Covariates, values: Array) -> Array | None:
    """Write `values` in the formula's own features, if they are a linear function of them."""
    x = covariates.features.x.columns(np.arange(1 + covariates.features.lines))
    coef = np.linalg.lstsq(x, values, rcond=None)[0]
    tolerance = 1e-8 * np.abs(values).max()
    if np.abs(x @ coef - values).max() > tolerance:
        return None
    return np.where(np.abs(coef) < tolerance, 0.0, coef)


def fit_pilot(
    covariates: Covariates,
    score: Array,
    rows: Rows,
    hint: Array | None,
    detail: Detail,
    budget: float | None,
) -> Pilot:
    """Fit the scores' mean. `hint` is a less noisy score that may have the same shape."""
    features = covariates.features
    precision = _precision(features, score, rows)
    smoother = Smoother(features, rows, precision)
    fitted, hinted = _fit(smoother, score, hint)
    pairs, relevant = smoother.pair_evidence(score, fitted), relevance(features, fitted.chance)
    # On tall data a line comes to rest on the scores, and needs only their own clear pairs.
    coarse = detail is Detail.LINE and rows.size > sizes.TALL
    if hint is not None and hinted is not None and not coarse:
        pairs += np.maximum(smoother.pair_evidence(hint, hinted), 0.0)
        relevant = np.maximum(relevant, relevance(features, hinted.chance))
    wanted = likely_surfaces(features, fitted, pairs, relevant, detail is Detail.THOROUGH)
    if coarse:
        wanted = {
            k: v for k, v in wanted.items() if len(k) == 2 and pairs[min(k), max(k)] > CLEAR_PAIR
        }
    if wanted:
        features = with_surfaces(features, wanted, rows, coarse)
        smoother = Smoother(features, rows, precision)
        fitted = _fit(smoother, score, hint)[0]
    coef = _pruned(smoother, fitted)
    values = features.x.times(coef)
    if budget is not None and _tie_at(values, rows, budget) > 0.02 * budget:
        coef, values = fitted.coef, features.x.times(fitted.coef)  # The weakest terms split it.
    misses = rows.by_unit(smoother.weights * (score - values))
    error = float(np.linalg.norm(misses)) / len(rows)
    spread = coef[1:] @ smoother.information @ coef[1:] / len(rows)
    penalty = 1 / max(float((fitted.root**2).sum()) / len(coef) * len(rows), 1e-12)
    evidence = float(spread / max(error**2, 1e-300))
    matters = relevance(features, fitted.chance)
    return Pilot(covariates, features, coef, values, error, evidence, matters, penalty)


def _precision(features: Features, score: Array, rows: Rows) -> Array:
    """Weigh rows by the rule's covariates alone. Any others would change what is fitted."""
    noise = np.abs(score - rows.mean(score))
    if len(few := rows.sample(sizes.SIZING_ROWS)) == len(rows):
        smoother = Smoother(features, rows)
    else:
        smoother = Smoother(features.take(few), rows.take(few))
    noise = features.x.times(smoother.fit(noise[few], rounds=3).coef)
    precision = 1 / np.maximum(noise / rows.mean(noise), LEAST_SIZE) ** 2
    return precision / rows.mean(precision)


def _tie_at(values: Array, rows: Rows, budget: float) -> float:
    """Give the share of the rows that a tie at the budget's edge leaves unspent."""
    edge = top_share(values, rows.weights, budget)[0]
    above = rows.mean(values > edge + 1e-9 * np.abs(values).max())
    largest = np.max(rows.weights if rows.counts is None else rows.weights / rows.counts)
    return budget - above - largest / len(rows) if edge > 0 and budget < 1 else 0.0


def _fit(smoother: Smoother, score: Array, hint: Array | None) -> tuple[Smooth, Smooth | None]:
    hinted = None if hint is None else smoother.fit(hint, rounds=4)
    return smoother.fit(score, hinted), hinted


def _pruned(smoother: Smoother, fitted: Smooth) -> Array:
    """Drop the weakest terms, which change almost no decision and would lengthen the rule."""
    owner, coef = smoother.features.owner, fitted.coef
    slopes = coef[1:]
    variances = np.bincount(owner, slopes**2 * np.diag(smoother.information))
    ordered = np.sort(variances)
    least = ordered[np.searchsorted(np.cumsum(ordered), NEGLIGIBLE * ordered.sum())]
    sure = fitted.chance > 0.95  # With enough rows even a small term is sure, and it stays.
    kept = np.where(((variances >= least * (1 - 1e-6)) | sure)[owner], slopes, 0.0)
    return np.append(coef[0] + smoother.means @ (slopes - kept), kept)
