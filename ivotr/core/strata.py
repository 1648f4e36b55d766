"""Blocks within which the instrument was assigned. All work on them is linear in the rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array, gram

LARGE_STRATUM = 40  # Rows, for a stratum to have terms of its own.
MODELLED_ARM = 5  # Units, for a stratum's own term not to absorb an arm's noise.
MOST_MODELLED = 100
CLEAR_Z = 3.0
LARGE_ARM = 20  # Units, for an arm's own mean to be trusted in the variance.


def stratum_sums(strata: Array, values: Array) -> Array:
    """Give each row its stratum's sum. Rows are along the last axis."""
    if values.ndim > 1:
        return np.array([stratum_sums(strata, each) for each in values]).reshape(values.shape)
    return np.bincount(strata, values)[strata]


def stratum_means(strata: Array, values: Array, weights: Array) -> Array:
    return stratum_sums(strata, values * weights) / stratum_sums(strata, weights)


def centring_inflation(strata: Array) -> Array:
    """Give the root of m / (m - 1), which makes up for centring a stratum's m rows."""
    sizes = np.bincount(strata)[strata]
    return np.sqrt(sizes / np.maximum(sizes - 1, 1))


def large_strata(strata: Array, arms: Array | None = None, clusters: Array | None = None) -> Array:
    """Pick the strata that get terms of their own: none, unless they hold half of the rows."""
    sizes = np.bincount(strata)
    if arms is not None:
        # A term for an arm of few units fits their noise, which the variance would then miss.
        counts = _units_by_arm(*_units(strata, clusters), arms > 0, arms <= 0)
        few, many = np.minimum(*counts), np.maximum(*counts)
        sizes = sizes * ((few >= MODELLED_ARM) | ((few >= 2) & (3 * few >= 2 * many)))
    least = max(LARGE_STRATUM, np.sort(sizes)[::-1][MOST_MODELLED:].max(initial=0) + 1)
    large = np.flatnonzero(sizes >= least)
    return large if len(sizes) > 1 and 2 * sizes[large].sum() >= len(strata) else large[:0]


def are_small(strata: Array) -> bool:
    """Say whether the strata are many and small enough to be kept whole, in folds."""
    return bool(strata.max() >= 30 and len(strata) < LARGE_STRATUM * (strata.max() + 1))


def one_armed(folds: Array, strata: Array | None, arms: Array) -> float:
    """Give the share of rows whose stratum has only their own arm in their fold."""
    cells = folds
    if strata is not None:
        cells = np.unique(folds * (int(strata.max()) + 1.0) + strata, return_inverse=True)[1]
    sizes, encouraged = np.bincount(cells), np.bincount(cells, arms)
    return float(sizes[(encouraged == 0) | (encouraged == sizes)].sum() / len(cells))


def clumps(strata: Array | None, large: Array, arms: Array | None, residual: Array) -> bool:
    """Say whether residuals are clearly alike within strata that are not `large`, or their arms."""
    if strata is None:
        return False
    residual = np.where(np.isin(strata, large), 0.0, residual)
    for cells in (strata, strata if arms is None else 2 * strata + (arms > 0)):
        products = np.bincount(cells, residual) ** 2 - np.bincount(cells, residual**2)
        if products.sum() > CLEAR_Z * np.linalg.norm(products):
            return True
    return False


@dataclass(frozen=True, eq=False)
class Blocking:
    """What assignment within strata does to an influence of the form ``a + r b``.

    Since r sums to 0 in a stratum, only b's departure from the stratum's centre is noise. That
    centre is the sum of b by `shares`, and `inflation` makes up for its being fitted.
    """

    strata: Array
    r: Array
    shares: Array
    inflation: Array

    def departure(self, b: Array) -> Array:
        return self.r * self.inflation * (b - stratum_sums(self.strata, self.shares * b))

    def correction(self, b: Array) -> Array:
        return self.departure(b) - self.r * b


def make_blocking(
    strata: Array, r: Array, weights: Array, clusters: Array | None, two_arms: bool
) -> Blocking:
    """With equal weights and small strata, the inflation is `centring_inflation`."""
    unit, home = _units(strata, clusters)
    shares = weights / stratum_sums(strata, weights)
    if two_arms:
        # In a large stratum, the exact derivative in its share weighs each arm by the other's size.
        sizes = _units_by_arm(unit, home, r > 0, r < 0)
        shares = np.where(np.minimum(*sizes)[strata] >= LARGE_ARM, shares * (np.abs(r) - 1), shares)
    own, size = np.bincount(unit, shares), np.bincount(unit, weights * np.abs(r)) ** 2
    left = 1 - 2 * own + stratum_sums(home, own**2)
    wanted, had = np.bincount(home, size), np.bincount(home, size * left)
    inflation = np.sqrt(np.divide(wanted, had, out=np.ones(len(had)), where=had > 1e-9 * wanted))
    return Blocking(strata, r, shares, inflation[strata])


def _units(strata: Array, clusters: Array | None) -> tuple[Array, Array]:
    """Give each row's unit, which is itself or its cluster's part, and each unit's stratum."""
    if clusters is None:
        return np.arange(len(strata)), strata
    width = int(clusters.max()) + 1
    pairs, unit = np.unique(strata.astype(np.int64) * width + clusters, return_inverse=True)
    return unit, pairs // width


def _units_by_arm(unit: Array, home: Array, *arms: Array) -> list[Array]:
    return [np.bincount(home, np.bincount(unit, arm) > 0) for arm in arms]


def residual_maker(x: Array, weights: Array, strata: Array | None) -> Callable[[Array], Array]:
    """Give the function that takes an orthonormal basis `x`, and any strata, out of values."""
    if strata is None:
        return lambda values: values - (values * weights) @ x @ x.T / len(x)
    x = x - stratum_means(strata, x.T, weights).T
    sizes, vectors = np.linalg.eigh(gram(x, weights) / len(x))
    x = x @ (vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
    return lambda v: v - stratum_means(strata, v, weights) - (v * weights) @ x @ x.T / len(x)
