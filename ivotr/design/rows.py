"""The rows' weights and clusters, and the seeded shuffle behind every fold and subsample."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, at_places
from ivotr.core.computed import filled
from ivotr.design.assignment import Assignment
from ivotr.design.groups import renumbered, sums, totals


@dataclass(frozen=True, eq=False)
class Fold:
    """The rows that are left out; or of rows with counts, the `share` of each that is."""

    positions: Array
    share: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class Rows:
    """How rows are weighted, grouped and shuffled.

    `weights` are positive with mean 1. `clusters` are codes from 0. `rank` is each row's place in
    the shuffle, and `fold_group` that of its cluster or small stratum, or else the row's own. A row
    that stands for several identical ones has their number in `counts`, and their joint weight.
    """

    weights: Array
    clusters: Array | None
    rank: Array
    fold_group: Array
    counts: Array | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def size(self) -> int:
        """The number of rows that these stand for."""
        return len(self) if self.counts is None else int(self.counts.sum())

    @property
    def units(self) -> int:
        """The number of independent units: clusters, or else rows."""
        return self.size if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def separate(self) -> bool:
        """Say whether each row is a unit, so that variances add up block by block."""
        return self.clusters is None

    @property
    def unit_of(self) -> Array:
        return np.arange(len(self)) if self.clusters is None else self.clusters

    def tally(self, members: Array) -> int:
        """Count the people in some rows, or in parts of them."""
        return round(float(np.sum(members if self.counts is None else members * self.counts)))

    @property
    def people(self) -> Array:
        """The number of people that each row stands for: (n,)."""
        return np.broadcast_to(1.0, len(self)) if self.counts is None else self.counts

    def people_at(self, positions: Array) -> Array | None:
        """Give those numbers for some rows, as `np.bincount` takes weights: None if all are 1."""
        return None if self.counts is None else self.counts[positions]

    @property
    def are_plain(self) -> bool:
        """Say whether each row is one person, and a unit of its own."""
        return self.counts is None and self.clusters is None

    def median(self, values: Array) -> float:
        """Give the people's median, without the sampling weights."""
        if self.counts is None:
            return float(np.median(values))
        middle = np.array([self.size - 1, self.size]) // 2
        return float(self.order_statistics(values, middle).mean())

    def order_statistics(self, values: Array, places: Array, among: Any = slice(None)) -> Array:
        """Give some `places` in the people's sorted `values`, or those `among` some rows."""
        return at_places(values[among], None if self.counts is None else self.counts[among], places)

    def each(self, totals: Array) -> Array:
        """Give one person's part of each row's total."""
        return totals if self.counts is None else totals / self.counts

    def mean(self, values: Array) -> float:
        """Give ``sum w values / n``. The weights have mean 1."""
        return float(self.weights @ values / len(self))

    def by_unit(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, within clusters.

        The squares of the result add up to a variance, also for rows with `counts`.
        """
        if self.counts is not None and self.clusters is None:
            return (values.T / np.sqrt(self.counts)).T
        return totals(self.clusters, values.T).T

    def glm_weights(self, weights: Array, used: Array) -> dict[str, Array]:
        """Give statsmodels' arguments for a regression's `weights` on some rows."""
        if self.counts is None or not self.separate:
            return {"var_weights": weights[used]}
        each = weights[used] / self.counts[used] * self.counts.mean()
        return {"var_weights": each, "freq_weights": 1.0 * self.counts[used]}

    def robust_errors(self, used: Array, columns: int) -> dict[str, Any]:
        """Give statsmodels' arguments for the errors of a regression on some rows."""
        if self.clusters is None or np.ptp(self.clusters[used]) == 0 or len(used) <= columns:
            return {"cov_type": "HC0"}
        return {"cov_type": "cluster", "cov_kwds": {"groups": self.clusters[used]}}

    def folds(self, count: int, split: int = 0) -> Array:
        """Give each row's fold, in one of many random splits. A fold group stays whole."""
        if split == 0:
            return self.fold_group % count
        dealt = np.random.default_rng(split).permutation(int(self.fold_group.max()) + 1)
        return (dealt % count).astype(np.int32)[self.fold_group]

    def sample(self, most: int) -> Array:
        """Give the positions of a random subsample: all rows, if there are few enough."""
        return np.flatnonzero(self.rank < (most if self.counts is None else len(self)))

    def folds_of_units(self, count: int) -> Array:
        """Give each row's fold. Clusters stay whole, in the order of their first rows' ranks."""
        if self.clusters is None:
            return self.folds(count)
        first = np.full(self.units, len(self))
        np.minimum.at(first, self.clusters, self.rank)
        return np.argsort(np.argsort(first))[self.clusters] % count

    def one_for_each(self, most: int) -> tuple[Array, Rows]:
        """Give a row to each person, or to `most` drawn at random, and each one's old position."""
        if self.counts is None:
            return np.arange(len(self)), self
        rng = np.random.default_rng(self.rank[:20])
        people = rng.choice(self.size, min(self.size, most), replace=False)
        drawn = np.searchsorted(np.cumsum(self.counts), people, "right")
        weights = (self.weights / self.counts)[drawn]
        rows = Rows.in_order(weights / weights.mean())
        if self.clusters is not None:
            clusters, groups = renumbered(self.clusters[drawn]), renumbered(self.fold_group[drawn])
            rows = replace(rows, clusters=clusters, fold_group=groups)
        return drawn, rows

    def ample(self) -> Array:
        """Give the positions of enough rows to search for terms in, or to test an assumption on."""
        return self.sample(max(sizes.TALL, round(sizes.ROWS_PER_ROOT * math.sqrt(len(self)))))

    def take(self, positions: Array) -> Rows:
        weights = self.weights[positions]
        rank = renumbered(self.rank[positions])
        counts = None if self.counts is None else self.counts[positions]
        if self.clusters is None:
            return Rows(weights / weights.mean(), None, rank, rank, counts)
        clusters, fold_group = (
            renumbered(self.clusters[positions]),
            renumbered(self.fold_group[positions]),
        )
        return Rows(weights / weights.mean(), clusters, rank, fold_group, counts)

    def without(self, fold: Fold) -> tuple[Array, Rows]:
        """Give the positions of the rows that are left, and those rows."""
        kept = np.ones(len(self))
        kept[fold.positions] -= fold.share
        positions = np.flatnonzero(kept > 1e-12)
        rows = self.take(positions)
        if self.counts is None:
            return positions, rows
        weights, counts = rows.weights * kept[positions], (self.counts * kept)[positions].round()
        return positions, replace(rows, weights=weights / weights.mean(), counts=counts)

    @classmethod
    def in_order(cls, weights: Array, counts: Array | None = None) -> Rows:
        """Give independent rows that need no shuffle."""
        rank = np.arange(len(weights), dtype=np.int32)
        return cls(weights, None, rank, rank, counts)

    def counted(self, counts: Array) -> Rows:
        weights = self.weights * counts
        return replace(self, weights=weights / weights.mean(), counts=counts)


def shuffle_rows(
    roles: Sequence[Array],
    bases: Iterable[Array],
    assignment: Assignment,
    seed: int,
    last: Array | None = None,
) -> Rows:
    """Shuffle rows by their content, so that folds do not depend on the order of the frame.

    Rows are sorted on a fixed mixture of features, then dealt seeded ranks. Covariates enter
    through leverage and least-squares fits on their orthonormal `bases`, which no change of
    units, reference level or order of terms can alter. The values `last` only break ties.
    """
    weights, whole = assignment.weights[: assignment.kept], assignment.fold_groups
    clusters, strata = map(assignment.of_kept, (assignment.clusters, assignment.strata))
    features = [*roles, weights]
    for basis in bases:
        features += list(_leverage_and_fits(basis, np.array(roles[:2]) * weights).T)
    key = np.zeros(len(weights))
    for number, column in enumerate(features):
        if np.ptp(column) <= 1e-11 * np.abs(column).max():
            continue
        centred = column - column.mean()
        centred /= np.abs(centred).max()
        # Signing by skewness makes the key the same for a column and its negative.
        sign = -1.0 if (centred * centred) @ centred < -1e-9 * len(key) else 1.0
        key += centred * (sign * (2.0 + np.sin(number + 1.0)))
    if strata is not None:
        key += np.cos(sums(strata, np.cos(key)))
    if whole is None:
        rank = _dealt(np.argsort(key) if last is None else np.lexsort((last, key.round(9))), seed)
        return Rows(weights, None, rank, rank, assignment.counts)
    fold_group = _dealt(np.argsort(np.bincount(whole, np.cos(key))), seed)[whole]
    # Equal rows in different clusters are not interchangeable, so their clusters order them.
    order = np.lexsort((*([] if last is None else [last]), fold_group, key.round(9)))
    return Rows(weights, clusters, _dealt(order, seed), fold_group, assignment.counts)


def _leverage_and_fits(basis: Array, weighted: Array) -> Array:
    """Give each row's squared length, and its fits of some `weighted` values (q, n): (n, 1 + q)."""
    coef = weighted @ basis

    def of_block(part: slice) -> Array:
        columns = basis[part].T
        return np.vstack([np.einsum("ji,ji->i", columns, columns), coef @ columns]).T

    return filled((len(basis), 1 + len(coef)), of_block)


def _dealt(order: Array, seed: int) -> Array:
    rank = np.empty(len(order), dtype=np.int32)
    rank[order] = np.random.default_rng(seed).permutation(len(order))
    return rank
