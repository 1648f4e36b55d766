"""Stratum reweighting: make strata count by their size in population figures.

A score that is divided by delta(L) weighs each stratum by f, its first stage relative to what the
covariates predict. So each row's score is multiplied by an estimate of 1/f. docs/methods/ derives
every step, under "Reweighting the strata". Arrays have one value for each row that is analysed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.thresholds import CLEAR_Z
from ivotr.design.assignment import Assignment
from ivotr.design.groups import quotient, sums, totals

# Weights are trimmed at three times the typical one, which is a usual limit for survey weights.
LEAST = 1 / 3


@dataclass(frozen=True, eq=False)
class StratumWeights:
    """The factors that multiply each row's score.

    Attributes
    ----------
    factor : the estimate of 1/f.
    slope : its derivative in the stratum's `relative` first stage.
    influence : the row's influence on that first stage.
    uncorrected : in [0, 1], the share of the stratum's departure from a typical first stage that
        its factor does not undo.
    strata, weights : the row's stratum, and its sampling weight.
    """

    factor: Array
    slope: Array
    relative: Array
    influence: Array
    uncorrected: Array
    strata: Array
    weights: Array

    @property
    def mostly_uncorrected(self) -> int:
        """The number of strata in which over half of the departure stays."""
        return len(np.unique(self.strata[self.uncorrected > 0.5]))

    def by_stratum(self) -> Array:
        """Give each stratum's weighted mean factor: (strata,)."""
        return quotient(
            totals(self.strata, self.weights * self.factor), totals(self.strata, self.weights)
        )

    def correction(self, derivatives: Array) -> Array:
        """Give the influence (q, n) on q sums, through f, from their `derivatives` d (q, n) in f.

        It is ``(sum_stratum w d - mean[d f] sum_stratum w) influence``.
        """
        derivatives = self.weights * derivatives
        # Each f is relative to their average, which the same noise moves.
        through_average = (derivatives @ self.relative / self.weights.sum())[:, None]
        by_stratum = totals(self.strata, derivatives)
        by_stratum -= through_average * totals(self.strata, self.weights)
        return np.take(by_stratum, self.strata, axis=-1) * self.influence


class WithinStrata:
    """Regressions on `r` within each stratum, with HC2 errors.

    They have an intercept, and any regressor that they come `after`.
    """

    def __init__(self, assignment: Assignment, r: Array, after: WithinStrata | None = None) -> None:
        """Centre r (n,), and find each unit's leverage h: its share of the weight, plus of ``sum w
        r**2``.

        With a regressor to come `after`, that one's leverage stands for the first. `kept` is
        ``sqrt(1 - h)``.
        """
        assert assignment.strata is not None
        self.codes = codes = assignment.strata[: assignment.kept]
        self.units = assignment.of_kept(assignment.units)
        self.weights = assignment.weights[: assignment.kept]
        self.shares = self.weights / sums(codes, self.weights)
        self._adjusted = self.centred if after is None else after.residual
        self.r = self._adjusted(r)
        self._weighted_r = self.shares * self.r
        self.spread = self.covariance(self.r)
        leverage = sums(self.units, quotient(self._weighted_r * self.r, self.spread))
        leverage += sums(self.units, self.shares) if after is None else 1 - after.kept**2
        self.kept: Array = np.sqrt(np.maximum(1 - leverage, 1e-6))
        # A unit that is alone in its arm has no residual, so its stratum has no measurable error.
        self.measurable = (sums(codes, leverage > 1 - 1e-6) == 0) & (self.spread > 1e-12)

    def centred(self, values: Array) -> Array:
        """Give `values` (n,) less their stratum's weighted mean."""
        return values - sums(self.codes, self.shares * values)

    def covariance(self, values: Array) -> Array:
        """Give each row its stratum's covariance of r and `values`."""
        return sums(self.codes, self._weighted_r * values)

    def residual(self, values: Array) -> Array:
        """Give `values` (n,) less their regression on r, in each stratum."""
        return self._adjusted(values) - self._r_over_spread * self.covariance(values)

    @cached_property
    def _r_over_spread(self) -> Array:
        return quotient(self.r, self.spread)

    def influence(self, values: Array, through_index: Array | float = 0.0) -> Array:
        """Give each row's influence (n,) on `covariance`: ``share (r + through_index) e / sqrt(1 -
        h)``.

        e is the residual of `values`, h the unit's leverage (HC2; MacKinnon and White 1985), and
        `through_index` the row's part in the others' r.
        """
        return self.shares * (self.r + through_index) * self.residual(values) / self.kept

    def sampling_covariance(self, first: Array, second: Array) -> Array:
        """Give the covariance of two estimates in each row's stratum, from their influences."""
        return sums(self.codes, first * sums(self.units, second))


def stratum_weights(
    assignment: Assignment,
    r: Array,
    treatment_residual: Array,
    x: Array | None,
    own_index: Array | None,
) -> StratumWeights | None:
    """Give each row the factor ``1 / (m max(1 + k (f / m - 1), least))``, an estimate of its 1/f.

    f is its stratum's first stage, over their average, without the row's own unit, and has the
    variance v. ``k = u / (1 + 2 v / m**2)``, with u the stratum's `shrinkage_weight`: that cancels
    the convexity of 1/f to first order in v. m is the strata's mean f, weighted by ``1 - u / (1 + 2
    v)``, and at least 1/3. least is the smaller of 1/3 and ``3 sqrt(v) / m``. None means that no
    stratum can be reweighted.

    Where f is a square, ``g = sqrt(f / m + v / m**2)`` stands for f / m, and the factor is also
    divided by ``1 + u (g - 1)``. It is then divided by 1 plus `_calibration`, and last loses its
    slope on r in each stratum.

    Parameters
    ----------
    r : the instrument's contrast.
    treatment_residual : ``(T - p) / delta``, whose covariance with r is f.
    x : an orthonormal basis (rows by columns) of the covariates within strata, to calibrate on.
    own_index : if r is a jackknife index, the part of it that the row's own stratum made.
    """
    if assignment.strata is None or not assignment.has_fixed_effects:
        return None
    strata = WithinStrata(assignment, r)
    weights, usable = strata.weights, assignment.shrinkage_weight[strata.codes] * strata.measurable
    average = np.average(strata.covariance(treatment_residual), weights=weights)
    if not usable.any() or average <= 0:
        return None
    treatment_residual = strata.centred(treatment_residual) / average
    f = strata.covariance(treatment_residual)
    of_others, variance, squared = _leave_one_out(strata, treatment_residual, own_index, usable)
    # Strata count toward m as far as they will take m for their own first stage.
    typical = max(np.average(f, weights=weights * (1 - usable / (1 + 2 * variance))), LEAST)
    shrinkage = usable / (1 + 2 * variance / typical**2)
    # A first stage that is clearly above 0 is not trimmed, however low.
    least = np.minimum(LEAST, CLEAR_Z * np.sqrt(variance) / typical)
    stage, in_index = of_others / typical, np.ones(len(f))
    if squared:  # r holds one factor of the first stage, with its noise, which is divided out.
        stage = np.sqrt(np.maximum(stage + variance / typical**2, least**2))
        in_index += usable * (stage - 1)
    shrunk = 1 + shrinkage * (stage - 1)
    factor = 1 / (typical * in_index * np.maximum(shrunk, least))
    slope = -shrinkage * factor**2 * (shrunk > least)
    if x is not None and x.shape[1] > 1:
        calibration = _calibration(
            x, factor * strata.r * treatment_residual, weights * shrinkage, assignment
        )
        factor, slope = (each / np.maximum(1 + calibration, LEAST) for each in (factor, slope))
    # The reweighted r must still sum to 0 in each stratum, or its level would be an error.
    factor -= strata.r * quotient(strata.covariance(factor), strata.spread * (usable > 0))
    # A jackknife index sums over pairs of rows, so each row gets half of the cross term.
    influence = strata.influence(treatment_residual, 0.0 if own_index is None else own_index / 2)
    # Of the share 1 - k that shrinking leaves, the convexity of 1/f gives back about k**2.
    left = (1 - shrinkage) * (1 - shrinkage**2)
    shortfall = shrinkage * (1 - f / typical)
    trimmed = np.maximum(shortfall - (1 - least), 0.0) / np.maximum(shortfall, 1 - least)
    uncorrected = left + (1 - left) * trimmed
    return StratumWeights(factor, slope, f, influence, uncorrected, strata.codes, weights)


def _leave_one_out(
    strata: WithinStrata, treatment_residual: Array, own_index: Array | None, usable: Array
) -> tuple[Array, Array, bool]:
    """Give the stratum's first stage f without each row's unit, its variance v, and if f is a
    square.

    f has the power ``p = 1 + sum w r own / sum w r**2`` of a first stage, and is a square from p =
    1.5. Below that, the result is ``f - u / sqrt(1 - h)``, with u the unit's `influence`. A square
    has ``(f - a / o) / o**p``, with a the unit's sum of ``share (r + own) treatment_residual`` and
    o the others' share.

    ``v = c E / p**2``. E is the variance with all units equally noisy: the sum of the units'
    squared ``share r``, or for an index their squared share. c scales E to the strata's total
    robust variance. So v follows no one unit's treatment.
    """
    weights, r, own = strata.weights, strata.r, 0.0 if own_index is None else own_index
    f, influence = strata.covariance(treatment_residual), strata.influence(treatment_residual, own)
    power = 1 + weights @ (r * own) / (weights @ r**2)
    parts = strata.shares * (r if own_index is None else 1.0)
    expected = strata.sampling_covariance(parts, parts)
    scale = (usable @ strata.sampling_covariance(influence, influence)) / (usable @ expected)
    variance = np.maximum(expected * scale / power**2, 1e-12)
    if power < 1.5:
        return f - sums(strata.units, influence) / strata.kept, variance, False
    # The others' index holds the row's own treatment, so its whole part must go.
    others = np.maximum(1 - sums(strata.units, strata.shares), 1e-6)
    part = sums(strata.units, strata.shares * (r + own) * treatment_residual)
    return (f - part / others) / others**power, variance, True


def _calibration(x: Array, moved: Array, weights: Array, assignment: Assignment) -> Array:
    """Give ``c x_i' (b - b_i)`` (n,): how the implied weights `moved`, less 1, follow `x` (n, k).

    ``b = sum w x (moved / sum(w moved) - 1 / sum w)``, and b_i is the part of row i's unit, which
    is so left out. ``c = max(1 - sum |b_i|**2 / |b|**2, 0)`` shrinks it, after James and Stein
    (1961). Dividing by 1 plus this fit is regression calibration (Deville and Sarndal 1992).
    """
    if (total := weights @ moved) <= 0:
        return np.zeros(len(moved))
    clusters = assignment.of_kept(assignment.clusters)
    parts = x.T * (weights * (moved / total - 1 / weights.sum()))
    slopes = parts.sum(axis=1)
    kept = max(1 - np.sum(totals(clusters, parts) ** 2) / max(slopes @ slopes, 1e-300), 0.0)
    return kept * np.einsum("ij,ji->i", x, slopes[:, None] - sums(clusters, parts))
