"""Find how far evened weights still follow the covariates within strata.

Delta is fitted across strata, so its slopes take in their differences, which evening divides out
again. Nor need one stratum's compliance be a multiple of another's.
"""

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.design.assignment import Assignment
from ivotr.design.groups import quotient, ramp, renumbered, sums, totals, units_in

# How far a relative first stage usually varies, between strata or within one.
USUAL_VARIANCE = 0.25


def tilt(x: Array, moved: Array, weights: Array, assignment: Assignment) -> Array:
    """Fit the rows' evened weights `moved`, less 1, leaving each unit out of its own fit.

    `x` is an orthonormal basis for a constant and the covariates, centred in strata.
    """
    if (total := weights @ moved) <= 0:
        return np.zeros(len(moved))
    weights, excess = weights / weights.sum(), moved * weights.sum() / total - 1
    assert assignment.strata is not None
    strata, units = assignment.strata[: len(x)], assignment.of_kept(assignment.units)
    shared = _shared(x, weights * excess, assignment.of_kept(assignment.clusters))
    return shared + _by_stratum(x, excess - shared, weights, strata, units)


def _shared(x: Array, weighted: Array, clusters: Array | None) -> Array:
    """Fit the slopes that all strata share, shrunk as by James and Stein (1961)."""
    parts = x.T * weighted
    slopes = parts.sum(axis=1)
    kept = max(1 - np.sum(totals(clusters, parts) ** 2) / max(slopes @ slopes, 1e-300), 0.0)
    return kept * np.einsum("ij,ji->i", x, slopes[:, None] - sums(clusters, parts))


def _by_stratum(
    x: Array, excess: Array, weights: Array, strata: Array, units: Array | None
) -> Array:
    """Fit each stratum's own slopes. They fade in with its units, as the weights are a ratio."""
    counts, order, fit = np.bincount(strata), np.argsort(strata, kind="stable"), np.zeros(len(x))
    size = units_in(strata, units)
    trust = ramp(size / x.shape[1], sizes.OWN_LEVEL) * ramp(size, sizes.OWN_SHARE)
    fitted = (trust > 0) & (totals(strata, weights) > 0)
    for count in np.unique(counts[fitted]):  # Strata of one size are solved at once.
        chosen = np.flatnonzero(fitted & (counts == count))
        rows = order[(np.cumsum(counts) - counts)[chosen, None] + np.arange(count)]
        own = None if units is None else renumbered(units[rows].ravel())
        fit[rows] = trust[chosen, None] * _ridge(x.T[:, rows], excess[rows], weights[rows], own)
    return fit


def _ridge(x: Array, y: Array, weights: Array, units: Array | None) -> Array:
    """Fit a ridge regression in each stratum. The axes of `x` are columns, strata and rows."""
    x -= (np.einsum("jsi,si->js", x, weights) / weights.sum(axis=1))[..., None]
    parts = x * (weights * y)
    of_units = sums(units, parts.reshape(len(x), -1)).reshape(x.shape)
    grams = (x * weights).transpose(1, 0, 2) @ x.transpose(1, 2, 0)
    noise, information = np.einsum("jsi,jsi->s", parts, of_units), np.einsum("sjj->s", grams)
    slopes = len(x) - 1  # Centring took the constant.
    penalty = np.maximum(quotient(noise, information) * slopes / USUAL_VARIANCE, 1e-12)
    inverses = np.linalg.inv(grams + penalty[:, None, None] * np.eye(len(x)))
    of_others = parts.sum(axis=2, keepdims=True) - of_units
    return np.einsum("sji,jsi->si", inverses @ x.transpose(1, 0, 2), of_others)
