"""The rows of an analysis as arrays, and the seeded shuffle behind every fold and subsample."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.instruments import Instruments
from ivotr.core.strata import are_small, stratum_sums


@dataclass(frozen=True, eq=False)
class Rows:
    """How rows are weighted, grouped and shuffled.

    `weights` are positive with mean 1. `clusters` are codes from 0. `rank` is each row's place in
    the shuffle, and `lot` that of its cluster or small stratum, or else the row's own. A row that
    stands for several identical ones has their number in `counts`, and their joint weight.
    """

    weights: Array
    clusters: Array | None
    rank: Array
    lot: Array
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
        return len(self) if self.clusters is None else int(self.clusters.max()) + 1

    def mean(self, values: Array) -> float:
        return float(self.weights @ values / len(self))

    def by_unit(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, within clusters.

        The squares of the result add up to a variance, also for rows with `counts`.
        """
        if self.counts is not None:
            return (values.T / np.sqrt(self.counts)).T
        if self.clusters is None:
            return values
        if values.ndim == 1:
            return np.bincount(self.clusters, values)
        return np.column_stack([self.by_unit(column) for column in values.T])

    def folds(self, count: int, split: int = 0) -> Array:
        """Give each row's fold, in one of many random splits. A lot stays whole."""
        if split == 0:
            return self.lot % count
        dealt = np.random.default_rng(split).permutation(int(self.lot.max()) + 1)
        return (dealt % count).astype(np.int32)[self.lot]

    def sample(self, most: int) -> Array:
        """Give the positions of a random subsample: all rows, if there are few enough."""
        return np.flatnonzero(self.rank < (most if self.counts is None else len(self)))

    def take(self, positions: Array) -> Rows:
        weights = self.weights[positions]
        rank = _renumbered(self.rank[positions])
        if self.clusters is None:
            return Rows(weights / weights.mean(), None, rank, rank)
        clusters, lot = _renumbered(self.clusters[positions]), _renumbered(self.lot[positions])
        return Rows(weights / weights.mean(), clusters, rank, lot)

    def counted(self, counts: Array) -> Rows:
        weights = self.weights * counts
        return replace(self, weights=weights / weights.mean(), counts=counts)


@dataclass(frozen=True, eq=False)
class Sample:
    """Outcome `y`, 0/1 treatment `t` and 0/1 instrument `s`; None marks a part not recorded.

    If some outcomes are missing, `seen` marks the rest. If some were censored, `y` is completed by
    a model, and `excess` takes it to the doubly robust Y*. With richer `instruments`, `s` is their
    index, which a subset makes afresh.
    """

    y: Array
    t: Array | None
    s: Array | None
    binary: bool
    rows: Rows
    strata: Array | None = None
    seen: Array | None = None
    excess: Array | None = None
    instruments: Instruments | None = None

    @cached_property
    def may_lack_events(self) -> bool:
        """Say whether some figure could rest on rows whose outcomes are all alike."""
        if self.binary and len(self.y) <= 100_000:
            return True
        parts = [part == level for part in (self.t, self.s) if part is not None for level in (0, 1)]
        return any(part.any() and np.ptp(self.y[part]) == 0 for part in parts)

    @cached_property
    def event_size(self) -> float:
        """The typical step from the commonest outcome to another."""
        steps = self.y - np.median(self.y)
        return (
            1.0 if self.binary else float(np.sqrt(steps @ steps / max(np.count_nonzero(steps), 1)))
        )

    def take(self, positions: Array) -> Sample:
        parts = (self.t, self.s, self.seen, self.excess)
        t, s, seen, excess = (None if part is None else part[positions] for part in parts)
        instruments = self.instruments and self.instruments.take(positions)
        s = s if instruments is None else instruments.index()[0]
        strata = None if self.strata is None else _renumbered(self.strata[positions])
        return Sample(
            self.y[positions],
            t,
            s,
            self.binary,
            self.rows.take(positions),
            strata,
            seen,
            excess,
            instruments,
        )


def shuffle_rows(
    roles: Sequence[Array],
    bases: Iterable[Array],
    weights: Array,
    clusters: Array | None,
    strata: Array | None,
    seed: int,
) -> Rows:
    """Shuffle rows by their content, so that folds do not depend on the order of the frame.

    Rows are sorted on a fixed mixture of features, then dealt seeded ranks. Covariates enter
    through leverage and least-squares fits on their orthonormal `bases`, which no change of
    units, reference level or order of terms can alter.
    """
    features = [*roles, weights]
    for basis in bases:
        features.append(np.einsum("ij,ij->i", basis, basis))
        features += [basis @ (basis.T @ (weights * role)) for role in roles[:2]]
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
        key += np.cos(stratum_sums(strata, np.cos(key)))
    whole = strata if clusters is None and strata is not None and are_small(strata) else clusters
    if whole is None:
        rank = _dealt(np.argsort(key), seed)
        return Rows(weights, None, rank, rank)
    lot = _dealt(np.argsort(np.bincount(whole, np.cos(key))), seed)[whole]
    # Equal rows in different clusters are not interchangeable, so their clusters order them.
    return Rows(weights, clusters, _dealt(np.lexsort((lot, key.round(9))), seed), lot)


def _dealt(order: Array, seed: int) -> Array:
    rank = np.empty(len(order), dtype=np.int32)
    rank[order] = np.random.default_rng(seed).permutation(len(order))
    return rank


def _renumbered(codes: Array) -> Array:
    present = np.zeros(codes.max() + 1, dtype=bool)
    present[codes] = True
    return (np.cumsum(present, dtype=np.int32) - 1)[codes]
