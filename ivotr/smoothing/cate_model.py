"""The one model of the conditional average treatment effect, behind the default rules and
`effect()`.

It is a DR-learner (Kennedy 2023): it regresses the noisy score G on lines, curves and surfaces. Its
prior allows a few strong terms and many weak ones alike, and offers three shapes that are known
more precisely than G: the confounded contrast, the outcome's mean, and for a binary outcome its
variance. The priors' values are our own, and docs/validation.md has their record.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.design.rows import Fold, Rows
from ivotr.smoothing.features import LINE, Features, with_surfaces
from ivotr.smoothing.smoother import Belief, Shape, Smooth, Smoother, Target
from ivotr.smoothing.surfaces import Pairs, likely_surfaces, relevance

# Our choice: most often only a few terms modify the effect, and curves more seldom than lines.
EFFECT = Belief(lines=(0.7, 0.2, 0.07, 0.025, 0.005), curves=(0.9, 0.07, 0.03))
SOME = (0.4, 0.25, 0.2, 0.1, 0.05)  # The chance of each width in evidence.SPIKES.
PRECISE = Belief(lines=SOME)  # For the targets that give the shapes.
# The observational contrast always has a wide prior, with either sign.
OBSERVATIONAL_SPIKES = (0.0, 0.0, 0.0, 0.3, 0.7)
LEAST_SIZE = 0.5  # Of the average noise, so that no rows get great weight by luck.
CLEAR_PAIR = 4.0  # A log Bayes factor.
MOST_KEPT = 12  # Sets of surfaces.
# A fit that curves is likely to miss some of the shape: by this many times the variance of its
# curved part, but by no more than would have shown in so many sampling variances.
MISFIT, UNSEEN = 7.0, 12.0


class Detail(Enum):
    """How much shape a kind of rule can use."""

    LINE = auto()  # Tries a surface only where a pair is clear.
    USUAL = auto()
    THOROUGH = auto()  # Also tries a surface in the likeliest covariates, whatever they show alone.


@dataclass(frozen=True, eq=False)
class CatePosterior:
    """A `smooth` fit on the `features`, whose `means` and `information` are in the rows used."""

    features: Features
    smooth: Smooth
    means: Array
    information: Array
    weight: float

    def predict(self, x: Array, level_error: float) -> tuple[Array, Array]:
        """Give the effect ``x coef`` at features `x` (m, k), and its posterior standard deviation.

        Its variance is ``c'Vc + level_error**2 + a b / (a + b)``, with c the centred features and V
        the slopes' covariance. The last term allows for missed shape: a is `MISFIT` times the
        variance of the fit's curved part, and b is `UNSEEN` times ``level_error**2``.
        """
        slopes, centred = self.smooth.coef[1:], x[:, 1:] - self.means
        curved = slopes * (self.features.family[self.features.owner] != LINE)
        misfit = MISFIT * curved @ self.information @ curved / self.weight
        most = UNSEEN * level_error**2
        variance = ((centred @ self.smooth.covariance()) * centred).sum(axis=1) + level_error**2
        variance += misfit * most / max(misfit + most, 1e-300)
        return x @ self.smooth.coef, np.sqrt(variance)


@dataclass(frozen=True, eq=False)
class _Sums:
    smoother: Smoother
    score: Target
    observational: Target | None

    def without(self, fold: Fold | None) -> Smoother:
        return self.smoother.without(fold, list(filter(None, (self.score, self.observational))))


class CateModel:
    """`observational` is a less noisy score that may have G's shape. `outcome` is as observed."""

    def __init__(
        self,
        features: Features,
        rows: Rows,
        score: Array,
        observational: Array | None,
        outcome: Array | None,
        detail: Detail,
    ) -> None:
        self.rows, self.score, self.observational, self.detail = rows, score, observational, detail
        # On tall data a line comes to rest on the scores, and needs little of a surface.
        self.coarse = detail is Detail.LINE and rows.size > sizes.TALL
        self.precision = _precision(features, score, rows)
        self.base = self._sums(features)
        smoother = self.base.smoother
        self.risks = [] if outcome is None else _risks(smoother, outcome)
        fitted, observational_fit = self._fit(self.base, smoother)
        self.pairs = [Pairs(smoother, score, fitted)]
        if observational is not None and observational_fit is not None and not self.coarse:
            self.pairs.append(Pairs(smoother, observational, observational_fit))
        self._wider: dict[tuple[frozenset[int], ...], _Sums] = {}

    @property
    def weights(self) -> Array:
        return self.base.smoother.weights

    def fit(self, fold: Fold | None = None) -> CatePosterior:
        """Fit the effect on the rows outside `fold`, which also choose the surfaces."""
        smoother = self.base.without(fold)
        fitted, observational_fit = self._fit(self.base, smoother)
        if wanted := self._surfaces(fold, fitted, observational_fit):
            sums = self._with_surfaces(wanted)
            smoother = sums.without(fold)
            fitted = self._fit(sums, smoother)[0]
        total = float(self.weights.sum())
        return CatePosterior(smoother.features, fitted, smoother.means, smoother.information, total)

    def _sums(self, features: Features) -> _Sums:
        smoother = Smoother(features, self.rows, self.precision)
        observational = None if self.observational is None else smoother.target(self.observational)
        return _Sums(smoother, smoother.target(self.score), observational)

    def _fit(self, sums: _Sums, smoother: Smoother) -> tuple[Smooth, Smooth | None]:
        """Fit ``score = x'beta + sum_k b_k h_k + noise`` by `Smoother.fit`, with the prior
        `EFFECT`.

        The shapes h_k are the `_risks`, and the fit of any observational contrast, which is made
        first with the prior `PRECISE`. Gives the score's fit, and the contrast's.
        """
        shapes, observational_fit = list(self.risks), None
        if sums.observational is not None:
            observational_fit = smoother.fit(sums.observational, PRECISE, rounds=3)
            shapes.append(
                Shape(observational_fit.coef, observational_fit.chance, OBSERVATIONAL_SPIKES)
            )
        return smoother.fit(sums.score, EFFECT, shapes, rounds=4), observational_fit

    def _surfaces(
        self, fold: Fold | None, fitted: Smooth, observational_fit: Smooth | None
    ) -> dict[frozenset[int], float]:
        """Give the sets of terms that get a surface, by `likely_surfaces`, with their prior log
        odds.

        A pair's evidence is the score's, plus the observational contrast's where that is positive.
        A linear rule keeps only the pairs whose evidence is over `CLEAR_PAIR`.
        """
        features = self.base.smoother.features
        pairs, relevant = self.pairs[0].evidence(fold), relevance(features, fitted.chance)
        if observational_fit is not None and len(self.pairs) > 1:
            pairs += np.maximum(self.pairs[1].evidence(fold), 0.0)
            relevant = np.maximum(relevant, relevance(features, observational_fit.chance))
        wanted = likely_surfaces(features, fitted, pairs, relevant, self.detail is Detail.THOROUGH)
        if self.detail is not Detail.LINE:
            return wanted
        return {
            k: v for k, v in wanted.items() if len(k) == 2 and pairs[min(k), max(k)] > CLEAR_PAIR
        }

    def _with_surfaces(self, wanted: dict[frozenset[int], float]) -> _Sums:
        """Give the sums for the features with the surfaces `wanted`, whose log odds it adds to the
        prior's.
        """
        base, key = self.base.smoother.features, tuple(sorted(wanted, key=sorted))
        if (sums := self._wider.get(key)) is None:
            sums = self._sums(with_surfaces(base, key, self.rows, self.coarse))
            if len(self._wider) < (MOST_KEPT if len(self.rows) <= sizes.TALL else 1):
                self._wider[key] = sums
        features, known = sums.smoother.features, len(base.odds)
        odds = features.odds + np.append(
            np.zeros(known), [wanted[k] for k in features.inputs[known:]]
        )
        return replace(sums, smoother=sums.smoother.with_odds(odds))


def _risks(smoother: Smoother, outcome: Array) -> list[Shape]:
    """Offer the outcome's fitted mean m as a shape; and if it is a chance, ``m (1 - m)`` too.

    Effects often follow the risk, and under a constant odds ratio they follow the second.
    """
    risk = smoother.fit(smoother.target(outcome), PRECISE, rounds=4)
    shapes = [Shape(risk.coef, risk.chance, SOME)]
    if outcome.min() >= 0 and outcome.max() <= 1:
        fitted = np.clip(smoother.features.x.times(risk.coef), 0, 1)
        variance = smoother.fit(smoother.target(fitted * (1 - fitted)), PRECISE, rounds=2)
        shapes.append(Shape(variance.coef, risk.chance, SOME))
    return shapes


def _precision(features: Features, score: Array, rows: Rows) -> Array:
    """Give weights (n,) with mean 1, in proportion to ``1 / max(a / mean[a], 0.5)**2``.

    a is the smooth fit of ``|G - mean[G]|``, so this is feasible generalised least squares. It uses
    these covariates alone, since any others would change what is fitted.
    """
    noise = np.abs(score - rows.mean(score))
    if not noise.any():
        return np.ones(len(noise))
    if len(few := rows.sample(sizes.SIZING_ROWS)) == len(rows):
        smoother = Smoother(features, rows)
    else:
        smoother = Smoother(features.take(few), rows.take(few))
    noise = features.x.times(smoother.fit(smoother.target(noise[few]), rounds=3).coef)
    precision = 1 / np.maximum(noise / rows.mean(noise), LEAST_SIZE) ** 2
    return precision / rows.mean(precision)
