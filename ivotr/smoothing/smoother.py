"""Regress a noisy target on many candidate terms, each shrunk by its evidence.

A fit needs only sums over the rows. So a fit without a fold takes that fold's sums off the totals.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram
from ivotr.core.walks import over_blocks
from ivotr.design.rows import Fold, Rows
from ivotr.smoothing.evidence import ROUNDS, SPIKES, Evidence, Prior, weigh_terms
from ivotr.smoothing.features import LINE, Features
from ivotr.smoothing.terms import term_noise

Spikes = tuple[float, ...]  # The chances of the first few of SPIKES.


@dataclass(frozen=True)
class Belief:
    """How likely it is that all the `lines`, or all the `curves`, matter a little."""

    lines: Spikes = (1.0,)
    curves: Spikes = (1.0,)


SPARSE = Belief()


@dataclass(frozen=True, eq=False)
class Target:
    """Each row's `values` less their `level`; their weighted `sums`; each slope's `noise`."""

    level: float
    values: Array
    sums: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fitted function: `coef` on the features, and each term's `chance` of mattering.

    The slopes are ``directions @ b``, where b has the `evidence`, `penalty` and
    `shrinkage_variance`.
    """

    coef: Array
    chance: Array
    directions: Array
    evidence: Evidence
    penalty: Array
    shrinkage_variance: Array

    @property
    def prior_variance(self) -> float:
        """The slopes' total, in units of the rows' information."""
        return float((self.directions**2 / self.penalty).sum())

    def covariance(self) -> Array:
        """Give the slopes' posterior covariance: ``D (s A s + F diag(shrinkage_variance) F') D'``.

        A is the inverse of the penalised information, s each column's root `noise`, and D the
        `directions`. F is A with each column divided by its diagonal entry: how the others would
        make up for shrinking that one otherwise.
        """
        inverse = np.linalg.inv(self.evidence.information + np.diag(self.penalty))
        spread = np.sqrt(self.evidence.noise)
        # If one column were shrunk otherwise, those that it overlaps would make up for it.
        following = inverse / np.diag(inverse)
        own = (
            inverse * np.outer(spread, spread) + (following * self.shrinkage_variance) @ following.T
        )
        return self.directions @ own @ self.directions.T


@dataclass(frozen=True, eq=False)
class Shape:
    """Another fit, whose shape is offered as one more term, with its own prior."""

    coef: Array
    chance: Array
    spikes: Spikes


class Smoother:
    """Weighted least squares on `features`. Rows with more `precision` count for more."""

    def __init__(self, features: Features, rows: Rows, precision: Array | float = 1.0) -> None:
        self.features, self.rows = features, rows
        self.weights = rows.weights * precision
        self._left_out: dict[Target, Array] = {}
        self._centre(features.x.gram(self.weights))

    def _centre(self, products: Array) -> None:
        """From ``x'Wx``, keep the features' weighted means, and the centred ``x'Wx`` as
        `information`.
        """
        self._products, self.means = products, products[0, 1:] / products[0, 0]
        self.information = products[1:, 1:] - np.outer(products[0, 1:], self.means)

    def without(self, fold: Fold | None, targets: Sequence[Target]) -> Smoother:
        """Give a smoother that fits these `targets` on the other rows."""
        if fold is None:
            return self
        other, weights = copy(self), self.weights[fold.positions] * fold.share
        products, sums = self._products.copy(), np.zeros((len(targets), len(self._products)))
        for x, part in self.features.x.in_blocks(fold.positions):
            products -= gram(x, weights[part])
            sums += (
                np.array([k.values[fold.positions[part]] for k in targets]) * weights[part]
            ) @ x
        other._left_out = dict(zip(targets, sums))
        other._centre(products)
        return other

    def with_odds(self, odds: Array) -> Smoother:
        other = copy(self)
        other.features = replace(self.features, odds=odds)
        return other

    def target(self, values: Array) -> Target:
        """Give the centred `values` (n,), their weighted sums with each feature, and each slope's
        noise.

        That is its term's robust variance of the score, over its information, by `term_noise`.
        """
        level = float(self.weights @ values / self.weights.sum())
        centred = values - level if np.ptp(values) > 1e-12 * abs(level) else np.zeros(len(values))
        residual = self.weights * centred
        noise = np.zeros(0)
        if len(self.means):
            variances = self._variances(residual)
            noise = term_noise(variances, np.diag(self.information), self.features.owner)
        return Target(level, centred, self.features.x.sums(residual), noise)

    def fit(
        self,
        target: Target,
        belief: Belief = SPARSE,
        shapes: Sequence[Shape] = (),
        rounds: int = ROUNDS,
    ) -> Smooth:
        """Fit `target` by ridge regression, with the penalties of `weigh_terms`.

        Each of the `shapes` joins as one column, so the target alone decides its size and sign. A
        shape with the signal ``b**2 I`` is borne out by ``signal / (signal + 2 noise)``, and lends
        that share of its own terms' chances.
        """
        features, sums = self.features, target.sums
        if self._left_out:
            sums = sums - self._left_out[target]
        level, width = target.level + sums[0] / self._products[0, 0], len(self.means)
        evidence = Evidence(
            self.information, sums[1:] - self.means * sums[0], target.noise, features.owner
        )
        if not target.noise.any() or not np.diag(self.information).max() > 1e-9:
            nothing, terms = np.zeros(0), np.zeros(len(features.family))
            empty = Evidence(np.zeros((0, 0)), nothing, nothing, nothing)
            coef = np.append(level, np.zeros(width))
            return Smooth(coef, terms, np.zeros((width, 0)), empty, nothing, nothing)
        shapes = [shape for shape in shapes if shape.coef[1:].any()]
        directions, evidence = _with_shapes(evidence, shapes)
        found = weigh_terms(evidence, _prior(features, belief, shapes), rounds)
        slopes, chance = directions @ found.coef, found.chance[: len(features.family)]
        for place, shape in enumerate(shapes, width):
            signal = found.coef[place] ** 2 * evidence.information[place, place]
            borne_out = signal / (signal + 2 * evidence.noise[place])
            own = np.pad(shape.chance, (0, len(chance) - len(shape.chance)))
            chance = 1 - (1 - chance) * (1 - borne_out * own)
        coef = np.append(level - self.means @ slopes, slopes)
        return Smooth(coef, chance, directions, evidence, found.penalty, found.shrinkage_variance)

    def roughly(self, values: Array) -> Array:
        """Give fitted values quickly, where they serve only to lessen noise."""
        return self.features.x.times(self.fit(self.target(values), rounds=3).coef)

    def _variances(self, residual: Array) -> Array:
        """Give ``sum_g (sum_{i in g} residual_i (x_i - mean x))**2`` for each column: its score's
        variance.
        """
        x, rows, slopes = self.features.x, self.rows, np.arange(1, len(self.means) + 1)
        if not rows.separate:
            parts = (x.columns(slopes) - self.means) * residual[:, None]
            return (rows.by_unit(parts) ** 2).sum(axis=0)
        if len(rows) > max(sizes.TALL, 1_000 * len(slopes)):
            # A variance needs far fewer rows than the estimate that it belongs to.
            few = rows.sample(max(sizes.TALL // 4, 500 * len(slopes)))
            squares = (x.rows(few)[:, 1:] - self.means) ** 2
            return rows.by_unit(residual)[few] ** 2 @ squares * (len(x) / len(few))
        squares = rows.by_unit(residual) ** 2
        return over_blocks(len(x), lambda part: squares[part] @ (x.x[part, 1:] - self.means) ** 2)


def _with_shapes(evidence: Evidence, shapes: Sequence[Shape]) -> tuple[Array, Evidence]:
    """Add a column for each shape, with as much information as the average column has.

    With D the identity beside the shapes' scaled slopes a, the evidence becomes ``D' information
    D`` and ``D' score``. A shape's noise is the columns' mean, weighted by ``a**2``. Gives D too.
    """
    information, width = evidence.information, len(evidence.score)
    if not shapes:
        return np.eye(width), evidence
    added = np.array([np.pad(each.coef[1:], (0, width + 1 - len(each.coef))) for each in shapes]).T
    added /= np.abs(added).max(axis=0)
    sizes = ((information @ added) * added).sum(axis=0) / np.diag(information).mean()
    added /= np.sqrt(np.maximum(sizes, 1e-12))
    directions = np.hstack([np.eye(width), added])
    return directions, Evidence(
        directions.T @ information @ directions,
        evidence.score @ directions,
        np.append(evidence.noise, evidence.noise @ added**2 / (added**2).sum(axis=0)),
        np.append(evidence.owner, evidence.owner[-1] + 1 + np.arange(len(shapes))),
    )


def _prior(features: Features, belief: Belief, shapes: Sequence[Shape]) -> Prior:
    """Give each term its family, odds and spikes: a line's or a curve's from `belief`, or a shape's
    own.
    """
    listed = [belief.lines, belief.curves, *(shape.spikes for shape in shapes)]
    table = np.zeros((len(listed), min(max(map(len, listed)), len(SPIKES))))
    for row, spikes in zip(table, listed):
        row[: len(spikes)] = spikes
    own = np.arange(len(shapes))
    kinds = np.append(1 * (features.family != LINE), 2 + own)
    return Prior(
        np.append(features.family, -1 - own), np.append(features.odds, 0.0 * own), table[kinds]
    )
