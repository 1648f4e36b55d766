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
    strata, units = map(assignment.of_kept, (assignment.strata, assignment.units))
    if strata is None or not assignment.has_levels:
        return None
    weights = assignment.weights[: assignment.kept]
    shares = weights / sums(strata, weights)
    r, uptake = (each - means(strata, each, weights) for each in (r, uptake))
    spread, first_stage = sums(strata, shares * r**2), sums(strata, shares * r * uptake)
    leverage = sums(units, shares * (1 + quotient(r**2, spread)))
    alone_in_an_arm = sums(strata, leverage > 1 - 1e-6) > 0
    trust = assignment.trust[strata] * ~alone_in_an_arm * (spread > 1e-12)
    if not trust.any() or (usual := np.average(first_stage, weights=weights)) <= 0:
        return None
    relative, kept = first_stage / usual, np.sqrt(np.maximum(1 - leverage, 1e-6))
    residual = uptake - r * quotient(first_stage, spread)
    noise = shares * (r if echoed is None else r + echoed) * residual / (usual * kept)
    variance = sums(strata, noise * sums(units, noise))
    # If r was made from the others' treatments, its spread must not set the factor.
    expected = _expected(variance, shares * r if echoed is None else shares, strata, units, trust)
    used, gaps = (trust > 0) / np.bincount(strata)[strata], relative - 1
    # As far as a stratum makes its own index, f is a square, and each row counts twice in it.
    power = 1.0 if echoed is None else 1 + weights @ (r * echoed) / (weights @ r**2)
    squared = power > 1 + MOSTLY
    if echoed is None or np.any(echoed):
        strength = _worth(power**2 / expected, used)
    else:
        gaps = relative - spread / np.average(spread, weights=weights)
        strength = ramp(1 / expected, AMPLE_F)
    strength = np.maximum(strength, _differing(gaps, variance, expected, used))
    if not (strength := trust * strength).any():
        return None
    reliability = USUAL_VARIANCE / (USUAL_VARIANCE + expected)  # It picks Newton's start.
    if squared:  # A residual holds the row's own treatment through r, so the whole part must go.
        others = np.maximum(1 - sums(units, shares), 1e-6)
        own = sums(units, shares * (r + echoed) * uptake) / (usual * others)
        of_others = (relative - own) / others**power
        least = _least(2 * np.sqrt(np.maximum(of_others, 0) / expected))
        reciprocal, slope = _of_a_square(of_others, reliability, expected, least)
    else:
        of_others, doubt = relative - sums(units, noise) / kept, expected
        if echoed is None:  # The variance too must be the other units'.
            others = np.maximum(1 - sums(units, shares * quotient(r**2, spread)), 1e-6)
            doubt = (variance - sums(units, noise) ** 2) / others
        least = _least(of_others / np.sqrt(expected))
        reciprocal, nudged = (
            _reciprocal(of_others + step, reliability, doubt, least) for step in (0.0, 1e-6)
        )
        slope = (nudged - reciprocal) / 1e-6
    factor, slope = 1 + strength * (reciprocal - 1), strength * slope
    if x is not None and x.shape[1] > 1:
        clusters = assignment.of_kept(assignment.clusters)
        left = strength * tilt(x, factor * r * uptake, weights * strength, strata, clusters)
        factor, slope = (each / np.maximum(1 + left, LEAST) for each in (factor, slope))
    imbalance = sums(strata, shares * r * factor)
    factor -= r * quotient(imbalance, spread * (strength > 0))
    if echoed is not None:  # An influence has half of each row's part in the others' index.
        noise = shares * (r + echoed / 2) * residual / (usual * kept)
    short = (strength < 0.9) | (1 + reliability * (relative - 1) < least ** (1 + squared))
    return Evening(factor, slope, relative, noise, short, strata, weights)


def _expected(
    variance: Array, parts: Array, strata: Array, units: Array | None, trust: Array
) -> Array:
    """Give the variance that each stratum's f would have, if all units were as noisy."""
    expected = sums(strata, parts * sums(units, parts))
    return np.maximum(expected * (trust @ variance) / (trust @ expected), 1e-12)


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
