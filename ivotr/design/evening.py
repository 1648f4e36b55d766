"""Make strata count by their size in population figures, whatever their compliance.

A score that is divided by delta(L) weighs each stratum by f, its first stage relative to what the
covariates predict. So the score is multiplied by an estimate of 1/f from the stratum's other units.
"""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.assignment import CLEAR_Z, Assignment
from ivotr.design.groups import means, quotient, ramp, sums
from ivotr.design.index import MOSTLY
from ivotr.design.tilt import USUAL_VARIANCE, tilt

# A stratum's own first-stage F. Evening adds about 1/F to the variance.
MEASURABLE_F, STRONG_F = (1.0, 2.0), (4.0, 8.0)
# That cost is fixed, but the bias grows against the error as the study does. So beyond this F
# over all strata, a stratum's own F counts for up to twice as much.
PRECISE_F = 200.0
# In a leave-out mean of the treatment, such as a leniency made by hand, the others' values hold
# the row's own treatment. That biases evening by about 1/F of the confounding.
AMPLE_F = (25.0, 50.0)
# A stratum with less of the usual compliance, and not clearly any, rests partly on the models.
LEAST = 1 / 3


@dataclass(frozen=True, eq=False)
class Evening:
    """Each row's `factor`, and its `slope` in the stratum's `relative` first stage.

    `noise` is each row's influence on that first stage. The rows of strata that are not evened in
    full are `short`.
    """

    factor: Array
    slope: Array
    relative: Array
    noise: Array
    short: Array
    strata: Array
    weights: Array

    @property
    def incomplete(self) -> int:
        """The number of strata that are not evened in full."""
        return len(np.unique(self.strata[self.short]))

    def correction(self, lever: Array) -> Array:
        """Give the weighted influence on a sum whose derivatives in f are `lever`."""
        lever = self.weights * lever
        # Each f is relative to their average, which the same noise moves.
        through_average = (lever @ self.relative / self.weights.sum())[:, None]
        by_stratum = sums(self.strata, lever) - through_average * sums(self.strata, self.weights)
        return by_stratum * self.noise


def make_evening(
    assignment: Assignment, r: Array, uptake: Array, x: Array | None, echoed: Array | float | None
) -> Evening | None:
    """`uptake` is ``(T - p) / delta``. `x` is as `tilt` takes it.

    If r was made from treatments, `echoed` is the part known to come from the stratum's own rows.
    """
    if assignment.strata is None or not assignment.has_levels:
        return None
    strata = _Strata(assignment, r, uptake)
    if not strata.trust.any() or strata.average <= 0:
        return None
    stages = _FirstStages(strata, echoed)
    if not (strength := strata.trust * stages.strength()).any():
        return None
    reciprocal, slope, limited = stages.reciprocal()
    factor = (1 + strength * (reciprocal - 1)) / stages.typical
    slope = strength * slope / stages.typical**2
    codes, weights, r = strata.codes, strata.weights, strata.r
    if x is not None and x.shape[1] > 1:
        left = strength * tilt(x, factor * r * strata.uptake, weights * strength, assignment)
        factor, slope = (each / np.maximum(1 + left, LEAST) for each in (factor, slope))
    imbalance = sums(codes, strata.shares * r * factor)
    factor -= r * quotient(imbalance, strata.spread * (strength > 0))
    # An influence has half of each row's part in the others' index.
    noise = strata.noise(0.0 if echoed is None else echoed / 2)
    return Evening(
        factor, slope, strata.relative, noise, (strength < 0.9) | limited, codes, weights
    )


class _Strata:
    """The regression of the uptake on r in each stratum. Every array has a value for each row."""

    def __init__(self, assignment: Assignment, r: Array, uptake: Array) -> None:
        assert assignment.strata is not None
        self.codes = codes = assignment.strata[: assignment.kept]
        self.units = assignment.of_kept(assignment.units)
        self.weights = weights = assignment.weights[: assignment.kept]
        self.shares = weights / sums(codes, weights)
        self.r, self.uptake = (each - means(codes, each, weights) for each in (r, uptake))
        self.spread = sums(codes, self.shares * self.r**2)
        self.first_stage = sums(codes, self.shares * self.r * self.uptake)
        self.average = np.average(self.first_stage, weights=weights)
        self.share_of_slope = sums(self.units, self.shares * quotient(self.r**2, self.spread))
        leverage = sums(self.units, self.shares) + self.share_of_slope
        self.kept = np.sqrt(np.maximum(1 - leverage, 1e-6))
        alone_in_an_arm = sums(codes, leverage > 1 - 1e-6) > 0
        self.trust = assignment.trust[codes] * ~alone_in_an_arm * (self.spread > 1e-12)

    @property
    def relative(self) -> Array:
        return self.first_stage / self.average

    def noise(self, echoed: Array | float) -> Array:
        """Give each row's influence on its stratum's `relative` first stage."""
        residual = self.uptake - self.r * quotient(self.first_stage, self.spread)
        return self.shares * (self.r + echoed) * residual / (self.average * self.kept)


class _FirstStages:
    """Each stratum's first stage `f`, relative to a `typical` one, and how well it is known."""

    def __init__(self, strata: _Strata, echoed: Array | float | None) -> None:
        self.strata, self.echoed = strata, echoed
        r, weights, own = strata.r, strata.weights, 0.0 if echoed is None else echoed
        noise = strata.noise(own)
        of_unit = sums(strata.units, noise)
        variance = sums(strata.codes, noise * of_unit)
        # If r was made from the others' treatments, its spread must not set the factor.
        expected = _expected(variance, strata.shares * (r if echoed is None else 1.0), strata)
        self.used = (strata.trust > 0) / np.bincount(strata.codes)[strata.codes]
        # A huge stratum sets the average, but says no more than another of what is typical.
        precision = self.used / (USUAL_VARIANCE + expected)
        self.typical = typical = max(np.average(strata.relative, weights=precision), LEAST)
        self.f, self.own_noise = strata.relative / typical, of_unit / typical
        self.variance, self.expected = variance / typical**2, expected / typical**2
        # As far as a stratum makes its own index, f is a square, and each row counts twice in it.
        self.power = 1 + weights @ (r * own) / (weights @ r**2)

    def strength(self) -> Array:
        """Say how far each stratum is evened."""
        strata, gaps = self.strata, self.f - 1
        if self.echoed is None or np.any(self.echoed):
            worth = _worth(self.power**2 / self.expected, self.used)
        else:
            spread = strata.spread / np.average(strata.spread, weights=strata.weights)
            gaps, worth = self.f - spread / self.typical, ramp(1 / self.expected, AMPLE_F)
        return np.maximum(worth, _differing(gaps, self.variance, self.expected, self.used))

    def reciprocal(self) -> tuple[Array, Array, Array]:
        """Estimate 1/f from each row's other units. Give its slope, and where it is limited."""
        strata, f, expected = self.strata, self.f, self.expected
        reliability = USUAL_VARIANCE / (USUAL_VARIANCE + expected)  # It picks Newton's start.
        shrunk = 1 + reliability * (f - 1)
        if self.echoed is not None and self.power > 1 + MOSTLY:
            # A residual holds the row's own treatment through r, so the whole part must go.
            others = np.maximum(1 - sums(strata.units, strata.shares), 1e-6)
            own = sums(strata.units, strata.shares * (strata.r + self.echoed) * strata.uptake)
            of_others = (f - own / (strata.average * self.typical * others)) / others**self.power
            least = _least(2 * np.sqrt(np.maximum(of_others, 0) / expected))
            return *_of_a_square(of_others, reliability, expected, least), shrunk < least**2
        of_others, doubt = f - self.own_noise / strata.kept, expected
        if self.echoed is None:  # The variance too must be the other units'.
            others = np.maximum(1 - strata.share_of_slope, 1e-6)
            doubt = (self.variance - self.own_noise**2) / others
        least = _least(of_others / np.sqrt(expected))
        reciprocal, nudged = (
            _reciprocal(of_others + step, reliability, doubt, least) for step in (0.0, 1e-6)
        )
        return reciprocal, (nudged - reciprocal) / 1e-6, shrunk < least


def _expected(variance: Array, parts: Array, strata: _Strata) -> Array:
    """Give the variance that each stratum's f would have, if all units were as noisy."""
    expected = sums(strata.codes, parts * sums(strata.units, parts))
    return np.maximum(expected * (strata.trust @ variance) / (strata.trust @ expected), 1e-12)


def _worth(own_f: Array, used: Array) -> Array:
    """Say how far evening is worth its cost, from each stratum's own F."""
    gain = np.clip(used @ own_f / PRECISE_F, 1.0, 2.0)
    return ramp(gain * own_f, STRONG_F)


def _differing(gaps: Array, variance: Array, expected: Array, used: Array) -> Array:
    """Say how far the strata must be evened, because their first stages clearly differ."""
    evidence = used @ ((gaps**2 - variance) / expected) / np.sqrt(2 * used.sum())
    return ramp(1 / expected, MEASURABLE_F) * ramp(evidence, (CLEAR_Z - 1, CLEAR_Z))


def _least(z: Array) -> Array:
    """Give the least first stage that is divided by. One that is clearly above 0 has no limit."""
    return np.maximum(LEAST * (1 - ramp(z, (CLEAR_Z - 1, CLEAR_Z))), 1e-6)


def _of_a_square(
    estimate: Array, reliability: Array, variance: Array, least: Array
) -> tuple[Array, Array]:
    """Give the factor, and its typical slope, where r has the root of f and the same noise.

    Dividing by the square of that noisy root leaves a Wald ratio, whose bias is small.
    """
    factor = 1 / np.maximum(estimate + variance / 4, least**2)
    return factor, -factor / np.maximum(1 + reliability * (estimate - 1), least)


def _reciprocal(estimate: Array, reliability: Array, variance: Array, least: Array) -> Array:
    """Estimate 1/f with little bias, from a noisy `estimate` of f.

    This is one Newton step from the reciprocal of the shrunk estimate, over the step's own bias.
    """
    shrunk = np.maximum(1 + reliability * (estimate - 1), least)
    bias = reliability * (2 - reliability) * variance / shrunk**2
    bias = bias / (1 + 2 * bias)  # Taken at a noisy f, the first-order bias is itself too large.
    return np.clip((2 - estimate / shrunk) / (shrunk * (1 + bias)), 0.0, 1 / least)
