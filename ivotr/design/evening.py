"""Make strata count by their size in population figures, whatever their compliance.

A score that is divided by delta(L) weighs each stratum by f, its first stage relative to what the
covariates predict. So the score is multiplied by an estimate of 1/f from the stratum's other units.
"""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.assignment import CLEAR_Z, Assignment
from ivotr.design.groups import means, quotient, ramp, sums

# A stratum's own first-stage F. Evening adds about 1/F to the variance.
STRONG_F = (4.0, 8.0)
# One number may be a leave-out mean of the treatment, such as a judge's leniency. The others'
# values then hold the row's own treatment, which biases evening by about 1/F of the confounding.
AMPLE_F = (25.0, 50.0)
USUAL_VARIANCE = 0.25  # Of f. It only picks the point from which Newton's step is taken.
GREATEST = 3.0  # A stratum with under a third of the usual compliance rests partly on the models.


@dataclass(frozen=True, eq=False)
class Evening:
    """Each row's `factor`, and its `slope` in the stratum's `relative` first stage.

    `noise` is each row's influence on that first stage, and `strength` how far it is evened.
    """

    factor: Array
    slope: Array
    relative: Array
    noise: Array
    strength: Array
    strata: Array
    weights: Array

    @property
    def incomplete(self) -> int:
        """The number of strata that are not evened in full."""
        return len(np.unique(self.strata[self.strength < 0.9]))

    def correction(self, lever: Array) -> Array:
        """Give the weighted influence on a sum whose derivatives in f are `lever`."""
        lever = self.weights * lever
        # Each f is relative to their average, which the same noise moves.
        through_average = (lever @ self.relative / self.weights.sum())[:, None]
        by_stratum = sums(self.strata, lever) - through_average * sums(self.strata, self.weights)
        return by_stratum * self.noise


def make_evening(
    assignment: Assignment, r: Array, uptake: Array, echoed: Array | float | None
) -> Evening | None:
    """`uptake` is ``(T - p) / delta``.

    If r is an index, `echoed` is the part of it that the stratum's own rows made.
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
    # An index may be made from the others' treatments, so its spread must not set the factor.
    expected = _expected(variance, shares * r if echoed is None else shares, strata, units, trust)
    of_others, used = (
        relative - sums(units, noise) / kept,
        (trust > 0) / np.bincount(strata)[strata],
    )
    if echoed is None:
        strength = _strength(relative - 1, variance, expected, used, ramp(1 / expected, STRONG_F))
    elif np.any(echoed):
        # Each row counts twice in f, and r shares its noise, so that half of the bias cancels.
        strength = _strength(relative - 1, variance, expected, used, ramp(4 / expected, STRONG_F))
        variance = expected * np.maximum(of_others, 1 / GREATEST) / 2
    else:
        beyond_spread = relative - spread / np.average(spread, weights=weights)
        strength = _strength(beyond_spread, variance, expected, used, ramp(1 / expected, AMPLE_F))
        variance = expected
    if not (strength := trust * strength).any():
        return None
    reliability = USUAL_VARIANCE / (USUAL_VARIANCE + expected)
    factor, nudged = (
        1 + strength * (_reciprocal(of_others + step, reliability, variance) - 1)
        for step in (0.0, 1e-6)
    )
    slope = (nudged - factor) / 1e-6
    factor -= r * quotient(
        sums(strata, shares * r * factor), spread * (strength > 0)
    )  # Keeps the arms balanced.
    if echoed is not None:  # An influence has half of each row's part in the others' index.
        noise = shares * (r + echoed / 2) * residual / (usual * kept)
    return Evening(factor, slope, relative, noise, strength, strata, weights)


def _expected(
    variance: Array, parts: Array, strata: Array, units: Array | None, trust: Array
) -> Array:
    """Give the variance that each stratum's f would have, if all units were as noisy."""
    expected = sums(strata, parts * sums(units, parts))
    return np.maximum(expected * (trust @ variance) / (trust @ expected), 1e-12)


def _strength(gaps: Array, variance: Array, expected: Array, used: Array, anyway: Array) -> Array:
    """Even the strata where that costs little, or if their first stages clearly differ."""
    evidence = used @ ((gaps**2 - variance) / expected) / np.sqrt(2 * used.sum())
    measurable = ramp(1 / expected, (1.0, 2.0))
    return np.maximum(anyway, measurable * ramp(evidence, (CLEAR_Z - 1, CLEAR_Z)))


def _reciprocal(estimate: Array, reliability: Array, variance: Array) -> Array:
    """Estimate 1/f with little bias, from a noisy `estimate` of f.

    This is one Newton step from the reciprocal of the shrunk estimate, over the step's own bias.
    """
    shrunk = np.maximum(1 + reliability * (estimate - 1), 1 / GREATEST)
    bias = reliability * (2 - reliability) * variance / shrunk**2
    bias = bias / (1 + 2 * bias)  # Taken at a noisy f, the first-order bias is itself too large.
    return np.clip((2 - estimate / shrunk) / (shrunk * (1 + bias)), 0.0, GREATEST)
