"""Scores for the value of each arm, in the notation of docs/methods.md."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.sample import Sample
from ivotr.core.tracked import Tracked, blend
from ivotr.errors import NotIdentifiedError, count

Arms = tuple[Tracked, Tracked]
CERTAIN = 1 - 1e-6
# A row's delta has some three times the error of the average, and three such errors is the least
# that can be divided by.
STEADY_ERRORS = 9.0
MOST_STEADIED = 0.75
ZERO = 1e-7  # Separated models reach 0 only to about this precision.


class Fitted(Protocol):
    """Gives a nuisance model's predictions, for treatment `t` and instrument arm `s`."""

    def __call__(self, role: str, t: int | None = None, s: int | None = None) -> Tracked: ...


@dataclass(frozen=True, eq=False)
class Scores:
    """The formulas that combine a sample with fitted models. Models are fitted as they are read.

    `steady` gives the regressions with less noise, for choices that noise would bias. With
    `steady_delta`, delta is kept out of the range where its own error is most of it.
    """

    sample: Sample
    fitted: Fitted
    steady: Fitted
    delta_floor: float
    least_chance: float = 1 - CERTAIN
    steady_delta: bool = False

    @property
    def t(self) -> Array:
        assert self.sample.t is not None
        return self.sample.t

    @property
    def s(self) -> Array:
        assert self.sample.s is not None
        return self.sample.s

    @cached_property
    def r(self) -> Tracked:
        """S/pi - (1 - S)/(1 - pi). It is 0 in rows with no counterpart in the other arm."""
        pi = self.fitted("instrument")
        signed = pi + (self.s - 1.0)
        return signed.reciprocal().replaced(np.abs(signed.value) > CERTAIN, 0.0)

    def response(self, t: int) -> Array:
        """R_1 = TY and R_0 = -(1 - T)Y."""
        return (self.t + (t - 1.0)) * self.sample.y

    def expected_response(self, t: int, s: int) -> Tracked:
        """g_ts, the mean of R_t in arm s."""
        return (self.fitted("treatment", s=s) + (t - 1.0)) * self.fitted("outcome", t, s)

    @property
    def uptake(self) -> Tracked:
        """T - p: treatment beyond what is expected without encouragement."""
        return self.t - self.fitted("treatment", s=0)

    def residual(self, t: int) -> Tracked:
        """e_t = R_t - g_t - (T - p) mu_t."""
        unexplained = self.response(t) - self.expected_response(t, 0)
        return unexplained - self.uptake * self.fitted("gamma", t)

    @cached_property
    def floored(self) -> Array:
        """The rows where an estimated delta is too near 0 to divide by."""
        return np.abs(self.fitted("delta").value) < self._floor

    @cached_property
    def _floor(self) -> float:
        return self.delta_floor * self.sample.rows.mean(np.abs(self.fitted("delta").value))

    @cached_property
    def steady_floor(self) -> float:
        """The least size of a default delta that is not mostly noise. More rows lower it."""
        if not self.steady_delta:
            return 0.0
        rows, delta = self.sample.rows, self.fitted("delta").value
        misses = rows.by_unit(rows.weights * self.r.value * (self.uptake.value - self.s * delta))
        error = float(np.linalg.norm(misses)) / len(rows)
        return min(STEADY_ERRORS * error, MOST_STEADIED * abs(rows.mean(delta)))

    @cached_property
    def delta(self) -> Tracked:
        """Delta, kept away from 0."""
        delta = self.fitted("delta")
        if (least := self.steady_floor) > self._floor:
            usual = np.sign(self.sample.rows.mean(delta.value))
            delta = delta.replaced(np.abs(delta.value) < least, usual * least)
        else:
            delta = delta.replaced(self.floored, np.where(delta.value < -ZERO, -1, 1) * self._floor)
        if zeros := int((np.abs(delta.value) < ZERO).sum()):
            raise NotIdentifiedError(
                f"The instrument moves nobody in {count(zeros)}, where nothing is identified. Use "
                "a positive delta_floor, or target='compliers'."
            )
        return delta

    def population(self, estimator: str) -> Arms:
        """Gamma_0 and Gamma_1, multiply robust ("mr") or inverse-weighted ("iw")."""
        weight = self.r / self.delta
        if estimator == "iw":
            return weight * self.response(0), weight * self.response(1)
        untreated, treated = (self.fitted("gamma", t) + weight * self.residual(t) for t in (0, 1))
        return untreated, treated

    def compliance(self, estimator: str = "mr") -> Tracked:
        """K, whose mean is the share of compliers."""
        if estimator == "iw":
            return self.r * self.t
        return self._instrument_effect(self.t, *(self.fitted("treatment", s=s) for s in (0, 1)))

    def complier(self, t: int, estimator: str = "mr") -> Tracked:
        """N_t, whose mean over that of K is the compliers' mean under treatment t."""
        if estimator == "iw":
            return self.r * self.response(t)
        expected = (self.expected_response(t, s) for s in (0, 1))
        return self._instrument_effect(self.response(t), *expected)

    def _instrument_effect(self, observed: Array, low: Tracked, high: Tracked) -> Tracked:
        return high - low + self.r * (observed - blend(self.s, low, high))

    def assigned_mean(self, s: int) -> Tracked:
        """E[Y | S = s, L]."""
        if self.sample.t is None:
            return self.fitted("outcome", s=s)
        return self.expected_response(1, s) - self.expected_response(0, s)

    def arm_weight(self, s: int) -> Tracked:
        """1{S = s} / f(S | L)."""
        return self.r * (self.s + (s - 1.0))

    def assignment(self) -> Arms:
        """Scores for the mean outcome when the instrument is set to 0, and to 1."""
        low, high = (
            mean + self.arm_weight(s) * (self.sample.y - mean)
            for s, mean in enumerate(map(self.assigned_mean, (0, 1)))
        )
        return low, high

    def intention_to_treat(self, estimator: str = "mr") -> Tracked:
        """The score of the instrument's effect on the outcome. It needs no treatment."""
        if estimator == "iw":
            return self.r * self.sample.y
        return self._instrument_effect(self.sample.y, *map(self.assigned_mean, (0, 1)))

    def signed_chance(self) -> Tracked:
        """A f(A | L, Z), with A = +1 or -1."""
        if self.sample.s is None:
            return self.fitted("treatment") + (self.t - 1.0)
        return blend(self.s, *(self.fitted("treatment", s=s) for s in (0, 1))) + (self.t - 1.0)

    def treatment_weight(self) -> Tracked:
        """A / f(A | L, Z): the weight that assumes no confounding."""
        signed, least = self.signed_chance(), self.least_chance
        return signed.replaced(np.abs(signed.value) < least, (2 * self.t - 1) * least).reciprocal()

    def unconfounded(self, estimator: str) -> Arms:
        """The usual augmented, or plain, inverse-weighted scores for a study with no instrument."""
        weight, y = self.treatment_weight(), self.sample.y

        def arm(t: int) -> Tracked:
            own = weight * (self.t + (t - 1.0))
            if estimator == "iw":
                return own * y
            return self.fitted("outcome", t) + own * (y - self.fitted("outcome", t))

        return arm(0), arm(1)
