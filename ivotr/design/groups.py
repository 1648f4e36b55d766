"""Sums and residuals within groups, in time linear in the rows. Rows are along the last axis."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array, gram
from ivotr.core.walks import over_blocks


def totals(groups: Array | None, values: Array) -> Array:
    """Give each group's sum. With None, each row is a group."""
    if groups is None:
        return values
    if values.ndim == 1:
        return np.bincount(groups, values)
    return np.array([np.bincount(groups, each) for each in values]).reshape(-1, groups.max() + 1)


def sums(groups: Array | None, values: Array) -> Array:
    """Give each row its group's sum."""
    return values if groups is None else np.take(totals(groups, values), groups, axis=-1)


def means(groups: Array, values: Array, weights: Array) -> Array:
    """Give each row ``sum w values / sum w`` over its group."""
    by_group = quotient(totals(groups, values * weights), totals(groups, weights))
    return np.take(by_group, groups, axis=-1)


def quotient(top: Any, bottom: Array) -> Array:
    """Divide, with 0 for an empty group."""
    return top / np.where(bottom == 0, np.inf, bottom)


def crossed(first: Array | None, second: Array | None) -> Array | None:
    """Number the combinations of two groupings."""
    if first is None or second is None:
        return None
    return pd.factorize(first.astype(np.int64) * (int(second.max()) + 1) + second)[0]


def same_rows(columns: Iterable[Array]) -> Array:
    """Give one number to the rows that agree in all of some columns."""
    codes = np.zeros(1, dtype=np.int64)
    for column in columns:
        own, distinct = pd.factorize(column)
        codes, found = pd.factorize(codes * len(distinct) + own)
        if len(found) == len(codes):
            break
    return codes


def renumbered(codes: Array) -> Array:
    present = np.zeros(codes.max() + 1, dtype=bool)
    present[codes] = True
    return (np.cumsum(present, dtype=np.int32) - 1)[codes]


def constant_within(groups: Array, values: Array) -> bool:
    member = np.empty(groups.max() + 1, dtype=np.intp)
    member[groups] = np.arange(len(groups))
    return bool((values == values[member[groups]]).all())


def units_in(groups: Array, units: Array | None) -> Array:
    """Count each group's units."""
    cells = crossed(groups, units)
    if cells is None:
        return np.bincount(groups)
    return np.bincount(groups, 1 / np.bincount(cells)[cells]).round()


def ramp(values: Any, ends: tuple[float, float]) -> Any:
    """Rise from 0 to 1 between two ends, so that no figure jumps at a threshold."""
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0.0, 1.0)


def likeness(groups: Array, residuals: Array) -> float:
    """Give a z statistic for `residuals` (n,) being alike within groups.

    It is ``sum e_i e_j / sqrt(2 sum e_i**2 e_j**2)``, over ordered pairs of distinct rows in one
    group: the score test for a random intercept (Commenges and Jacqmin-Gadda 1997).
    """
    squares = np.bincount(groups, residuals**2)
    products = np.bincount(groups, residuals) ** 2 - squares
    variance = 2 * (squares**2 - np.bincount(groups, residuals**4)).sum()
    return float(products.sum() / np.sqrt(variance)) if variance > 1e-20 else 0.0


@dataclass(frozen=True, eq=False)
class Centring:
    """Takes each stratum's weighted mean out of values. With no strata, it does nothing."""

    strata: Array | None
    weights: Array

    def __call__(self, values: Array) -> Array:
        """Give `values` (..., n) less their stratum's weighted mean."""
        return values if self.strata is None else values - means(self.strata, values, self.weights)

    @property
    def has_strata(self) -> bool:
        return self.strata is not None

    def within(self, basis: Array) -> Within:
        """Give the function that takes out the strata, and then `basis`."""
        return Within.of(basis, self.weights, self.strata)

    def kept(self, clusters: Array | None) -> Array | float:
        """Give ``1 - h`` for each row, where h is its unit's share of its stratum's weight.

        That is the share of a sum's variance that the units' centred parts still show. In a pair it
        is a half. A cluster that holds a whole stratum shows all of it.
        """
        if self.strata is None:
            return 1.0
        own, whole = (sums(x, self.weights) for x in (crossed(clusters, self.strata), self.strata))
        share = quotient(own, whole)
        return np.where(share > 1 - 1e-9, 1.0, 1 - share)


@dataclass(frozen=True, eq=False)
class Within:
    """Takes any strata, and then the orthonormal columns `x`, out of values (Frisch and Waugh).

    A stratum's mean is weighted by `mass`, and the regression on `x` by `weights`.
    """

    x: Array
    weights: Array
    strata: Array | None
    mass: Array

    @classmethod
    def of(
        cls, basis: Array, weights: Array, strata: Array | None, mass: Array | None = None
    ) -> Within:
        """The first column of `basis` is the intercept."""
        mass = weights if mass is None else mass
        if strata is not None:
            slopes = basis[:, 1:].T
            basis = np.vstack([basis[:, :1].T, slopes - means(strata, slopes, mass)]).T
        sizes, vectors = np.linalg.eigh(gram(basis, weights) / weights.sum())
        if not np.allclose(sizes, 1, atol=1e-9, rtol=0):
            live = sizes > 1e-10
            basis = ((vectors[:, live] / np.sqrt(sizes[live])).T @ basis.T).T
        return cls(basis, weights, strata, mass)

    def __call__(self, values: Array) -> Array:
        """Give `values` (..., n) less their stratum's mean, and then their fit on the columns."""
        return self.in_place(np.array(values, dtype=float))

    def in_place(self, values: Array) -> Array:
        """Do the same, overwriting `values`."""
        if self.strata is not None:
            values -= means(self.strata, values, self.mass)
        coef = self.coefficients(values)

        def take_out(part: slice) -> None:
            values[..., part] -= (self.x[part] @ coef.T).T

        over_blocks(len(self.x), take_out)
        return values

    def explained(self, values: Array) -> Array:
        """Give the weighted least-squares fit of `values` (..., n) on the orthonormal columns
        alone.
        """
        return (self.x @ self.coefficients(values).T).T

    def coefficients(self, values: Array) -> Array:
        """Give that fit's coefficients (..., k)."""
        x, weights = self.x, self.weights
        sums = over_blocks(len(x), lambda part: (values[..., part] * weights[part]) @ x[part])
        return np.asarray(sums / weights.sum())

    def leverage(self, direction: Array, units: Array | None) -> tuple[Array, Array]:
        """Give the share of each unit's error, along `direction`, that is fitted away.

        First by the strata, and then by the columns. With d the unit's part of the direction and
        H the hat matrix, that is d'Hd / d'd.
        """
        weighted = self.weights * direction
        size = totals(units, weighted * direction)
        size[size < 1e-20 * size.max()] = 0.0  # Only rounding error, as for a stratum of one.
        by_columns = sum(totals(units, weighted * column) ** 2 for column in self.x.T)
        by_columns = quotient(by_columns / self.weights.sum(), size)
        if self.strata is None:
            return np.zeros(len(size)), by_columns
        cells = crossed(units, self.strata)
        fitted = quotient(sums(cells, self.mass * direction), sums(self.strata, self.mass))
        # The strata already span the intercept.
        intercept = quotient(totals(units, weighted) ** 2 / self.weights.sum(), size)
        return quotient(totals(units, weighted * fitted), size), by_columns - intercept
