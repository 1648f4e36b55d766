"""One split of the rows into folds."""

import zlib
from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.rows import Fold, Rows


@dataclass(frozen=True, eq=False)
class Split:
    """Each row's fold is its `place`; or if rows have counts, each fold has `shares` of them."""

    count: int
    place: Array
    shares: Array | None = None

    @classmethod
    def of(cls, rows: Rows, count: int, number: int = 0) -> "Split":
        """The people in a row with a count are separate, and so are dealt one by one."""
        place = rows.folds(count, number)
        if rows.counts is None or not rows.separate:
            return cls(count, place)
        order, counts = np.argsort(rows.rank), rows.counts.astype(np.int64)
        rng, shares = (
            np.random.default_rng([number, *place[order[:20]]]),
            np.empty((count, len(rows))),
        )
        shares[:, order] = rng.multinomial(counts[order], np.full(count, 1 / count)).T
        return cls(count, place, shares / counts)

    @property
    def name(self) -> int:
        """A checksum, by which rules learned on the same folds know it."""
        return zlib.crc32(self.place.data)

    def share(self, first: int, last: int | None = None) -> Array:
        """Give how much of each row is in one fold, or in those from `first` to `last`."""
        last = first if last is None else last
        if self.shares is None:
            return 1.0 * ((self.place >= first) & (self.place <= last))
        return self.shares[first : last + 1].sum(axis=0)

    def fold(self, first: int, last: int | None = None) -> Fold:
        share = self.share(first, last)
        positions = np.flatnonzero(share)
        return Fold(positions, 1.0 if self.shares is None else share[positions])

    def own(self, by_fold: Array) -> Array:
        """From values for all rows under each fold, give each row those of its own."""
        if self.shares is None:
            return by_fold[self.place, np.arange(len(self.place))]
        return (by_fold * self.shares).sum(axis=0)
