"""Scores for the value of each action, from Cui and Tchetgen Tchetgen (2021).

Y is the outcome, T the treatment, S the instrument and L the covariates. The fitted models are:

    pi    = P(S = 1 | L), the instrument's propensity score
    p_s   = E[T | S = s, L], the treatment's mean in arm s
    m_ts  = E[Y | T = t, S = s, L]
    delta = p_1 - p_0, the first stage given L, which has a model of its own
    mu_t  = the mean outcome if all with L took treatment t, which is the model "gamma"

Every array and `Tracked` has one value for each of the n rows. mean[.] is weighted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.thresholds import EXTREME_PROBABILITY
from ivotr.core.tracked import CONTRAST, OUTCOME, Tracked, blend
from ivotr.design.reweighting import StratumWeights
from ivotr.errors import NotIdentifiedError, count
from ivotr.estimands.sample import Sample

Part = TypeVar("Part", bound=Callable[..., Any])
ActionScores = Sequence[Tracked]  # One for each action: not treating, and then treating.
CERTAIN = 1 - 1e-6  # A probability that a separated logistic fit has run up to.
# A row's delta has some three times the error of the average, and three such errors is the least
# that can be divided by.
FLOOR_IN_ERRORS = 9.0
HIGHEST_FLOOR = 0.75  # Our choice. Of delta's mean, so that a typical row is never floored.
ZERO = 1e-7  # Separated models reach 0 only to about this precision.


def signed_indicator(values: Array, level: int) -> Tracked:
    """``1{values = 1}`` for level 1, and ``-1{values = 0}`` for level 0."""
    return Tracked(values) if level else Tracked(values) - 1.0


def signed_probability(chance: Tracked, level: Array | int) -> Tracked:
    """The chance of `level`, negative for level 0: ``chance``, or ``-(1 - chance)``."""
    if isinstance(level, int):
        return chance if level else chance - 1.0
    return chance + signed_indicator(level, 0)


def _remembered(make: Part) -> Part:
    @wraps(make)
    def recall(scores: "Scores", *arguments: Any) -> Any:
        name = (make.__name__, *arguments) if arguments else make.__name__
        if name not in scores.memory:
            scores.memory[name] = make(scores, *arguments)
        return scores.memory[name]

    return cast(Part, recall)


def _is_certain(signed_chance: Array) -> Array:
    return np.abs(signed_chance) > CERTAIN


def _is_smaller(values: Array, size: float) -> Array:
    return np.abs(values) < size


def _with_own_sign(values: Array, size: float, zero: float) -> Array:
    return size - 2 * size * (values < -zero)


@dataclass(frozen=True)
class Floors:
    """The least sizes of delta: by ``delta_floor``, and by its own noise."""

    relative: float
    truncation: float


class DeltaSpread(NamedTuple):
    """Delta's mean, its mean size and its variance, across people."""

    mean: float
    size: float
    variance: float


class Fitted(Protocol):
    """Gives a nuisance model's predictions, for treatment `t` and instrument arm `s`."""

    def __call__(self, role: str, t: int | None = None, s: int | None = None) -> Tracked: ...


@dataclass(frozen=True, eq=False)
class Scores:
    """The formulas that combine a sample with fitted models. Models are fitted as they are read.

    `regularised` gives the regressions with less noise, for choices that noise would bias. With
    `truncates_delta`, delta is kept out of the range where its own error is most of it. With
    `track`, they also know their derivatives in the outcome and the design. `memory` has the parts
    that are made once, and is shared by all scores on the same models.
    """

    sample: Sample
    fitted: Fitted
    regularised: Fitted
    delta_floor: float
    least_probability: float = 1 - CERTAIN
    truncates_delta: bool = False
    track: bool = False
    frozen_floors: Floors | None = None
    memory: dict[Any, Any] = field(default_factory=dict)

    @property
    def t(self) -> Array:
        assert self.sample.t is not None
        return self.sample.t

    @property
    def s(self) -> Array:
        assert self.sample.s is not None
        return self.sample.s

    @property
    @_remembered
    def y(self) -> Tracked:
        """The outcome; or if some are missing, the doubly robust ``Y* = m + O (Y - m) / rho``.

        O marks the outcomes seen, rho is the chance of that, held above 0.01, and m the outcome's
        regression (Robins, Rotnitzky and Zhao 1994). A censored time is already replaced by its own
        Y*.
        """
        values, seen, excess = self.sample.y, self.sample.seen, self.sample.excess
        values = values if excess is None else values + excess
        y = Tracked(values, {OUTCOME: 1.0} if self.track and self.sample.may_lack_events else {})
        if seen is None:
            return y
        chance, expected = self.fitted("observed"), self.fitted("completed")
        chance = chance.replaced(chance.each(np.less, EXTREME_PROBABILITY), EXTREME_PROBABILITY)
        return expected + (y - expected) * seen / chance

    @property
    @_remembered
    def r(self) -> Tracked:
        """The instrument's contrast: that of `contrast`, or with strata the design's own.

        If the design's errors need it, a score also tracks its derivative in r.
        """
        design = self.sample.design
        r = self.contrast() if design.contrast is None else Tracked(design.contrast)
        if self.track and design.tracks_contrast:
            r += Tracked(np.broadcast_to(0.0, r.size), {CONTRAST: 1.0})
        return r.held_unless_long()

    @property
    @_remembered
    def stratum_weights(self) -> StratumWeights | None:
        """The factors that make strata count by their size, from ``(T - p_0) / delta``; or None."""
        design = self.sample.design
        if design.contrast is None:
            return None
        return design.stratum_weights((self.treatment_residual / self.delta).value)

    def reweighted(self, values: Tracked) -> Tracked:
        """Multiply each row's value by its stratum's factor, if there are any."""
        if (weights := self.stratum_weights) is None:
            return values
        return values * Tracked(weights.factor, {weights: weights.slope} if self.track else None)

    @property
    def reweighted_r(self) -> Tracked:
        return self.reweighted(self.r)

    def contrast(self) -> Tracked:
        """``r = S / pi - (1 - S) / (1 - pi)``, or 0 where the row's own arm was certain."""
        signed = signed_probability(self.fitted("instrument"), self.s)
        return signed.reciprocal().replaced(signed.each(_is_certain), 0.0)

    def moved(self) -> Tracked:
        """r S, which multiplies delta in its equation. Its mean is 1 at every L."""
        return self.r * self.s

    @_remembered
    def treatment_mean(self, s: int) -> Tracked:
        """``p_s = E[T | S = s, L]``."""
        return self.sample.design.with_trend(self.fitted("treatment", s=s), lambda: self.t, s)

    def treatment_chance(self, s: int) -> Tracked:
        """p_s as its model gives it, with no trend in a running variable."""
        return self.fitted("treatment", s=s)

    def cell_mean(self, t: int, s: int) -> Tracked:
        """``m_ts = E[Y | T = t, S = s, L]``."""
        return self.fitted("outcome", t, s)

    def in_own_arm(self, low: Tracked, high: Tracked) -> Tracked:
        """``(1 - S) low + S high``."""
        return blend(self.s, low, high)

    @_remembered
    def response(self, t: int) -> Tracked:
        """R_1 = TY and R_0 = -(1 - T)Y."""
        return signed_indicator(self.t, t) * self.y

    @_remembered
    def expected_response(self, t: int, s: int) -> Tracked:
        """``g_ts = E[R_t | S = s, L]``: ``p_s m_1s`` if t is 1, or else ``-(1 - p_s) m_0s``."""
        fitted = signed_probability(self.treatment_chance(s), t) * self.cell_mean(t, s)
        return self.sample.design.with_trend(fitted, lambda: self.response(t).value, s)

    @property
    @_remembered
    def treatment_residual(self) -> Tracked:
        """``T - p_0``: treatment beyond what is expected without encouragement."""
        return self.t - self.treatment_mean(0)

    @_remembered
    def residual(self, t: int) -> Tracked:
        """``e_t = R_t - g_t0 - (T - p_0) mu_t`` (Wang and Tchetgen Tchetgen 2018)."""
        unexplained = self.response(t) - self.expected_response(t, 0)
        return unexplained - self.treatment_residual * self.fitted("gamma", t)

    def effect(self) -> Tracked:
        """tau = mu_1 - mu_0."""
        return self.fitted("gamma", 1) - self.fitted("gamma", 0)

    def effect_residual(self) -> Tracked:
        """e = e_1 - e_0."""
        return self.residual(1) - self.residual(0)

    @property
    @_remembered
    def floored(self) -> Array:
        """The rows where an estimated delta is too near 0 to divide by."""
        return np.abs(self.fitted("delta").value) < self._floor

    @property
    def no_move(self) -> float:
        """The size of delta that counts as 0."""
        return ZERO * self.sample.dose_range

    @property
    def floors(self) -> Floors:
        return Floors(self._floor, self.truncation_floor)

    @property
    def _floor(self) -> float:
        """``delta_floor * mean[|delta|]``, unless it is frozen."""
        if self.frozen_floors is not None:
            return self.frozen_floors.relative
        return self.delta_floor * self.delta_spread.size if self.delta_floor else 0.0

    @property
    def truncation_floor(self) -> float:
        """``min(9 se, 0.75 |mean[delta]|)``, with se the standard error of delta's mean.

        A default delta below this is mostly noise. Any other delta gets 0.
        """
        if self.frozen_floors is not None:
            return self.frozen_floors.truncation
        if not self.truncates_delta:
            return 0.0
        return min(FLOOR_IN_ERRORS * self.delta_error, HIGHEST_FLOOR * abs(self.delta_spread.mean))

    @property
    @_remembered
    def delta_spread(self) -> DeltaSpread:
        """Give ``mean[delta]``, ``mean[|delta|]`` and ``mean[(delta - mean[delta])**2]``."""
        rows, delta = self.sample.rows, self.fitted("delta").value
        mean = rows.mean(delta)
        return DeltaSpread(mean, rows.mean(np.abs(delta)), rows.mean((delta - mean) ** 2))

    @property
    @_remembered
    def delta_error(self) -> float:
        """The standard error of delta's mean, taking the other models as known.

        That is ``sqrt(sum_g u_g**2) / n``, where u_g sums ``w r (T - p_0 - S delta)`` over unit g.
        """
        rows, delta = self.sample.rows, self.fitted("delta")
        residuals = (self.r * self.treatment_residual - self.moved() * delta) * rows.weights
        return float(np.linalg.norm(rows.by_unit(residuals.value))) / len(rows)

    @property
    def delta_chi_square(self) -> float:
        """``var[delta] / se**2``: delta's variance across rows, over that of its estimated mean."""
        return self.delta_spread.variance / max(self.delta_error, self.no_move) ** 2

    @property
    @_remembered
    def delta(self) -> Tracked:
        """Delta, with its size raised to the higher of two floors.

        One is ``delta_floor * mean[|delta|]``, which keeps each row's sign. The other is
        `truncation_floor`, which gives a row the sign of the mean.
        """
        fitted = self.fitted("delta")
        if (least := self.truncation_floor) > self._floor:
            raised: Tracked | float = float(np.sign(self.delta_spread.mean) * least)
        else:
            raised = fitted.each(_with_own_sign, least := self._floor, self.no_move)
        delta = fitted.replaced(fitted.each(_is_smaller, least), raised)
        if least < self.no_move and (zeros := int((np.abs(delta.value) < self.no_move).sum())):
            raise NotIdentifiedError(
                f"The instrument moves nobody in {count(zeros)}, where nothing is identified. Use "
                "a positive delta_floor, or target='compliers'."
            )
        return delta

    def population(self, t: int, estimator: str) -> Tracked:
        """Gamma_t = mu_t + r e_t / delta; or inverse-weighted ("iw"), r R_t / delta."""
        if estimator == "iw":
            return self.inverse_weighted(signed_indicator(self.t, t))
        return self.weight * self.residual(t) + self.fitted("gamma", t)

    def inverse_weighted(self, sign: Tracked | float, is_level: bool = True) -> Tracked:
        """``r sign Y / delta``, which estimates a mean if it `is_level`, and otherwise an effect.

        In strata, with k the strata's factors, it is ``c k r sign (Y - l) / delta``, plus l for a
        mean. l is Y's level among the stratum's other units, after taking out its slope on r. c
        restores the weights' total: ``c = mean[r f] / mean[k r f]``, with ``f = (T - p_0) /
        delta``.
        """
        design, rows = self.sample.design, self.sample.rows
        if design.contrast is None:
            return self.weight * (self.y * sign)
        y, r, moved = self.y.value, self.r.value, (self.treatment_residual / self.delta).value
        departure = y - rows.mean(y) - r * rows.mean(r * y) / rows.mean(r**2)
        level = rows.mean(y) + design.leave_out_stratum_mean(departure, 1.0)
        scale = rows.mean(r * moved) / rows.mean(self.reweighted_r.value * moved)
        return self.weight * (self.y - level) * (sign * scale) + is_level * level

    def anchored(self) -> ActionScores:
        """``Gamma_0 = Y - T tau - (p / delta) r e``, and ``Gamma_1 = Gamma_0 + tau + r e / delta``.

        p is P(T = 1 | L). These start from what was observed, and use the effect tau only for those
        who change. They are our own: see "Two kinds of mean" in docs/methods/population.md.
        """
        effect, residual = self.effect(), self.effect_residual()
        untreated = self.y - effect * self.t - self.treated_weight() * residual
        return untreated, untreated + effect + self.weight * residual

    def treated_weight(self) -> Tracked:
        """``r p / delta``, with ``p = P(T = 1 | L) = p_0 + pi delta``.

        That is ``pi r + p_0 r / delta``, where p_0 gains its stratum's level. If all who are
        encouraged comply, then ``p_0 = 1 - delta``, and it is ``r / delta - (1 - pi) r``.
        """
        encouraged = self.fitted("instrument")
        if self.sample.all_comply(1):
            return self.weight - (1.0 - encouraged) * self.r
        design, taking = self.sample.design, self.treatment_mean(0)
        if design.contrast is not None:
            taking += design.leave_out_stratum_mean(self.treatment_residual.value, 1 - self.s)
        return encouraged * self.r + taking * self.weight

    @property
    @_remembered
    def weight(self) -> Tracked:
        """``r / delta``, times any stratum's factor."""
        return self.reweighted_r / self.delta

    def compliance(self, estimator: str = "mr") -> Tracked:
        """``K = p_1 - p_0 + r (T - p_S)``, whose mean is the compliers' share. "iw" has rT."""
        return self.r * self.t if estimator == "iw" else self._compliance()

    @_remembered
    def _compliance(self) -> Tracked:
        return self._instrument_effect(self.t, self.treatment_mean(0), self.treatment_mean(1))

    @property
    @_remembered
    def mean_compliance(self) -> float:
        """``mean[K]``."""
        return self.sample.design.mean(self.compliance())

    def complier(self, t: int, estimator: str = "mr") -> Tracked:
        """``N_t = g_t1 - g_t0 + r (R_t - g_tS)``; for "iw", ``r R_t``.

        ``mean[N_t] / mean[K]`` is the compliers' mean outcome under treatment t (Tan 2006).
        """
        if estimator == "iw":
            return self.r * self.response(t)
        expected = (self.expected_response(t, s) for s in (0, 1))
        return self._instrument_effect(self.response(t), *expected)

    def _instrument_effect(self, observed: Tracked | Array, low: Tracked, high: Tracked) -> Tracked:
        """The AIPW score of the instrument's effect on V: ``v_1 - v_0 + r (V - v_S)``."""
        return self.where_comparable(high - low + self.r * (observed - self.in_own_arm(low, high)))

    def where_comparable(self, effect: Tracked) -> Tracked:
        """``effect c / mean[c]``, where c marks the rows that could have been in either arm."""
        if (comparable := self._comparable) is None:
            return effect
        return effect * (comparable / self.sample.rows.mean(comparable))

    @property
    @_remembered
    def _comparable(self) -> Array | None:
        """Mark the rows whose own arm was not certain; or give None if that is all, or none."""
        if self.sample.design.index is not None:
            return None
        both = np.abs(signed_probability(self.fitted("instrument"), self.s).value) <= CERTAIN
        return None if both.all() or not both.any() else both

    def taking(self, s: int) -> Tracked:
        """``p_s + 1{S = s} (T - p_s) / P(S = s | L)``: the AIPW score of the share treated in arm
        s.
        """
        chance = self.treatment_mean(s)
        return chance + self.arm_weight(s) * (self.t - chance)

    def contrast_within(self, group: Array, residual: Tracked) -> Tracked:
        """A score with the mean of ``g r e``, after scaling each arm's weights to the group's size.

        g is `group` and e is `residual`. With ``u_s = g 1{S = s} / P(S = s | L)`` and the Hajek
        mean ``h_s = mean[u_s e] / mean[u_s]``, arm s gives ``u_s (e - h_s) mean[g] / mean[u_s] + g
        h_s``. The score is arm 1's less arm 0's. With no covariates, a group's effect is then its
        own Wald ratio.
        """
        rows, total = self.sample.rows, Tracked(np.zeros(len(group)))
        size = self.sample.design.mean(Tracked(group))
        for s, sign in ((0, -1.0), (1, 1.0)):
            weight = self.arm_weight(s) * group
            if (mass := rows.mean(weight.value)) <= 0:
                raise NotIdentifiedError("The group lacks an arm of the instrument.")
            mean = rows.mean(weight.value * residual.value) / mass
            total = total + (weight * (residual - mean) * (size / mass) + group * mean) * sign
        return total

    def effect_within(
        self, group: Array, observed: Tracked | Array, low: Tracked, high: Tracked
    ) -> Tracked:
        """``g (v_1 - v_0 + r (V - v_S))``: the score of the instrument's effect on V in a group g.

        `low` and `high` are V's fitted means v_0 and v_1. The weights are scaled by
        `contrast_within`. Rows whose arm was certain are left out, and the rest scaled up to the
        group's size.
        """
        residual = observed - self.in_own_arm(low, high)
        both = group if self._comparable is None else group * self._comparable
        scale = self.sample.rows.mean(group) / max(self.sample.rows.mean(both), 1e-300)
        return ((high - low) * both + self.contrast_within(both, residual)) * scale

    def compliance_within(self, group: Array) -> Tracked:
        """`effect_within`, for the treatment."""
        return self.effect_within(group, self.t, self.treatment_mean(0), self.treatment_mean(1))

    def intention_within(self, group: Array) -> Tracked:
        """`effect_within`, for the outcome."""
        return self.effect_within(group, self.y, *map(self.assigned_mean, (0, 1)))

    def assigned_mean(self, s: int) -> Tracked:
        """``m_s = E[Y | S = s, L] = p_s m_1s + (1 - p_s) m_0s``."""
        return self.expected_response(1, s) - self.expected_response(0, s)

    def arm_weight(self, s: int) -> Tracked:
        """1{S = s} / f(S | L)."""
        return self.r * signed_indicator(self.s, s)

    def assignment(self) -> ActionScores:
        """The AIPW scores ``m_s + 1{S = s} (Y - m_s) / P(S = s | L)`` of setting S to 0, and 1."""
        low, high = (
            mean + self.arm_weight(s) * (self.y - mean)
            for s, mean in enumerate(map(self.assigned_mean, (0, 1)))
        )
        return low, high

    def by_arms(self) -> Tracked:
        """Y itself; but in strata, with the derivative in r of ``r (Y - m_S) / r_model``.

        r_model is the contrast by the propensity score. A small stratum's level then counts alike
        in the errors of Y's mean and of a regime's, and cancels in their difference.
        """
        design = self.sample.design
        if design.blocks is None or design.index is not None:
            return self.y
        residual = self.y - self.in_own_arm(*map(self.assigned_mean, (0, 1)))
        over_r = residual * signed_probability(self.fitted("instrument"), self.s)
        return self.y + (self.r - self.r.value) * over_r.value

    def intention_to_treat(self, estimator: str = "mr") -> Tracked:
        """``m_1 - m_0 + r (Y - m_S)``, the AIPW score of S's effect on Y; for "iw", ``r Y``."""
        if estimator == "iw":
            return self.r * self.y
        return self._instrument_effect(self.y, *map(self.assigned_mean, (0, 1)))

    def treatment_probability(self) -> Tracked:
        """p_S, the chance of treatment in the row's own arm."""
        return self.in_own_arm(self.treatment_mean(0), self.treatment_mean(1))

    def own_choice(self) -> Array | None:
        """T - p_S, the part of treatment that neither covariates nor instrument explain."""
        return self.t - self.treatment_probability().value

    def treatment_weight(self) -> Tracked:
        """``(2T - 1) / f``, with f the fitted chance of the treatment received, held above 0."""
        signed, least = (
            signed_probability(self.treatment_probability(), self.t),
            self.least_probability,
        )
        return signed.replaced(np.abs(signed.value) < least, (2 * self.t - 1) * least).reciprocal()
