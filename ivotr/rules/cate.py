"""Smooth the noisy scores once, so that every kind of rule can be learned from the result."""

from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array, top_share
from ivotr.design.rows import Fold, Rows
from ivotr.smoothing.cate_model import CateModel, CatePosterior
from ivotr.smoothing.features import Features
from ivotr.smoothing.surfaces import relevance

NEGLIGIBLE = 0.02  # The share of the fitted variance that the weakest terms may take with them.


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
class CateFit:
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

    def less(self, known: Array) -> "CateFit":
        """Take off a function that is given by its coefficients on the first features.

        The terms that it uses then count as certain to matter.
        """
        coef = self.coef - np.pad(known, (0, len(self.coef) - len(known)))
        matters = self.matters.copy()
        matters[self.features.owner[np.flatnonzero(known[1:])]] = 1.0
        return replace(self, coef=coef, values=self.features.x.times(coef), matters=matters)

    def weigh_raw_scores(self, half: float) -> float:
        """Give ``max(0, 1 - half / (2 evidence))``: the share of the scores' own detail to keep.

        It is 0 at first, a half at the evidence `half`, and 1 in the limit. The smooth function
        need not be the truth, so a rule must come to rest on the scores.
        """
        return max(0.0, 1 - 0.5 * half / max(self.evidence, 1e-9))


def exactly(covariates: Covariates, values: Array) -> Array | None:
    """Write `values` in the formula's own features, if they are a linear function of them."""
    x = covariates.features.x.columns(np.arange(1 + covariates.features.lines))
    coef = np.linalg.lstsq(x, values, rcond=None)[0]
    tolerance = 1e-6 * np.abs(values).max()  # Long data's features have single precision.
    if np.abs(x @ coef - values).max() > tolerance:
        return None
    return np.where(np.abs(coef) < tolerance, 0.0, coef)


def fit_cate(
    covariates: Covariates,
    model: CateModel,
    fold: Fold | None,
    budget: float | None,
    every_term: bool = False,
) -> CateFit:
    """Fit the scores' mean without `fold`, and drop its weakest terms unless `every_term`.

    `error` is the robust standard error of the weighted scores' average, and `evidence` is the
    fit's variance over ``error**2``.
    """
    effect, rows, weights = model.fit(fold), model.rows, model.weights
    features, fitted, coef = effect.features, effect.smooth, _pruned(effect)
    values = features.x.times(coef)
    if every_term or (budget is not None and _tie_at(values, rows, budget) > 0.02 * budget):
        coef, values = fitted.coef, features.x.times(fitted.coef)  # The weakest terms split it.
    residuals, kept = rows.by_unit(weights * (model.score - values)), 1.0
    if fold is not None:
        kept -= np.sum(weights[fold.positions] * fold.share) / weights.sum()
    error = float(np.linalg.norm(residuals)) / (len(rows) * kept**0.5)
    spread = coef[1:] @ effect.information @ coef[1:] / (len(rows) * kept)
    penalty = 1 / max(fitted.prior_variance / len(coef) * len(rows), 1e-12)
    evidence = float(spread / max(error**2, 1e-300))
    matters = relevance(features, fitted.chance)
    return CateFit(covariates, features, coef, values, error, evidence, matters, penalty)


def _tie_at(values: Array, rows: Rows, budget: float) -> float:
    """Give ``budget - share above the edge - one row's share``: what a tie at the edge leaves
    unspent.
    """
    edge = top_share(values, rows.weights, budget)[0]
    above = rows.mean(values > edge + 1e-9 * np.abs(values).max())
    largest = np.max(rows.each(rows.weights))
    return budget - above - largest / len(rows) if edge > 0 and budget < 1 else 0.0


def _pruned(effect: CatePosterior) -> Array:
    """Give the coefficients without the weakest terms, which would only lengthen the rule.

    Those together hold under `NEGLIGIBLE` of the terms' fitted variance, and each has a chance of
    at most 0.95. The intercept keeps the fit's mean.
    """
    fitted, owner, coef = effect.smooth, effect.features.owner, effect.smooth.coef
    slopes = coef[1:]
    within_terms = effect.information * (owner[:, None] == owner)
    variances = np.bincount(owner, slopes * (within_terms @ slopes))
    ordered = np.sort(variances)
    least = ordered[np.searchsorted(np.cumsum(ordered), NEGLIGIBLE * ordered.sum())]
    sure = fitted.chance > 0.95  # With enough rows even a small term is sure, and it stays.
    kept = np.where(((variances >= least * (1 - 1e-6)) | sure)[owner], slopes, 0.0)
    return np.append(coef[0] + effect.means @ (slopes - kept), kept)
