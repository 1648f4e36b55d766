"""Give each row and cluster a random number that is the same in every pass."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.walks import over_blocks, row_blocks
from ivotr.dask.columns import Conventions, PartialTable
from ivotr.dask.identity import Checksum
from ivotr.frames.columns import EXACT, Column
from ivotr.frames.fingerprints import mixed


@dataclass(frozen=True)
class Units:
    """Rows are told apart by their `columns`, so their order in a partition does not matter."""

    columns: tuple[str, ...]
    cluster: str | None


@dataclass(frozen=True, eq=False)
class Hashes:
    """Those of the partition with this `number`. Most passes need only its `checksum`."""

    of: Units
    partition: pd.DataFrame
    number: int
    conventions: Conventions

    @cached_property
    def checksum(self) -> Checksum:
        """Sum a quick hash of each row: a mixture of the bits of its numbers and other values."""
        columns = [_bits(column) for _, column in picked(self.partition, self.of.columns).items()]
        factors = mixed(np.arange(len(columns), dtype=np.uint64)) | np.uint64(1)

        def of_block(part: slice) -> Checksum:
            # A product carries only upward, so the high bits are first folded into the low.
            bits = (each[part] ^ (each[part] >> np.uint64(32)) for each in columns)
            hashes = mixed(reduce(np.add, map(np.multiply, bits, factors)))
            return Checksum.of(hashes, self.number, part.start)

        return over_blocks(len(self.partition), of_block)

    @cached_property
    def rows(self) -> Array:
        """Hash each row's content. Identical rows are told apart."""
        frame, hashed = picked(self.partition, self.of.columns), pd.util.hash_pandas_object
        parts = [hashed(frame.iloc[part], index=False) for part in row_blocks(len(frame))]
        content = pd.concat(parts, ignore_index=True)
        copy = 0 if content.is_unique else content.groupby(content.to_numpy()).cumcount().to_numpy()
        salt = mixed(np.atleast_1d((self.number << 32) + copy).astype(np.uint64))
        return mixed(content.to_numpy() + salt)

    @cached_property
    def units(self) -> Array:
        """Hash each row's unit: its cluster, or else itself."""
        if (cluster := self.of.cluster) is None:
            return self.rows
        table = PartialTable(self.partition, self.conventions)
        return _label_hashes(table.groups(cluster, "cluster"))


def _bits(column: pd.Series) -> Array:
    if column.dtype in (np.dtype(np.float64), np.dtype(np.int64)):
        return column.to_numpy().view(np.uint64)
    return pd.util.hash_pandas_object(column, index=False).to_numpy()


def few_clusters(*hashes: Array | None) -> Array | None:
    """Sort the clusters' distinct `hashes`; or give None if they outnumber the buckets."""
    known = [each for each in hashes if each is not None]
    if len(known) < len(hashes):
        return None
    distinct = pd.unique(np.concatenate(known))
    return np.sort(distinct) if len(distinct) <= sizes.BUCKETS else None


def buckets_of_units(hashes: Array, clusters: Array | None = None) -> Array:
    """Give each of the listed `clusters` a bucket of its own. Other units share them at random."""
    buckets = (hashes % np.uint64(sizes.BUCKETS)).astype(np.intp)
    if clusters is None:
        return buckets
    ranks = pd.Index(clusters).get_indexer(pd.Index(hashes))
    return np.where(ranks >= 0, ranks, buckets)


def buckets_of_positions(first: int, count: int, rows: int) -> Array:
    """Deal `count` of the frame's `rows` into buckets by their positions, from `first` on.

    These are the same whichever columns are analysed, so that two analyses have a covariance. If
    rows must share buckets, they do so at random: dealing a sorted frame in turn would make the
    buckets too alike, and the errors too small.
    """
    positions = np.arange(first, first + count, dtype=np.uint64)
    return buckets_of_units(positions if rows <= sizes.BUCKETS else mixed(positions))


def picked(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    return frame.loc[:, [str(name) in names for name in frame.columns]]


def _label_hashes(labels: Column) -> Array:
    if labels.kind == "text":
        words = labels.values.cat.categories.to_numpy(dtype=object)
        return np.append(pd.util.hash_array(words), np.uint64(0))[labels.values.cat.codes]
    numbers = labels.numbers() + 0.0
    bits = mixed(numbers.view(np.uint64))
    if labels.is_long:  # A float has lost their last digits.
        long = np.abs(numbers) >= EXACT
        bits[long] += (labels.values[long] % 2**32).to_numpy(dtype=np.uint64)
    return mixed(bits)


@dataclass(frozen=True)
class Sampler:
    """Draws the share `rows` of the rows, from among the share `units` of the units."""

    seed: int
    rows: float
    units: float = 1.0

    def drawn(self, rows: Array, units: Array) -> Array:
        return (self._uniform(rows) < self.rows) & ~self.left_out(units)

    def left_out(self, units: Array) -> Array:
        return self._uniform(units) >= self.units

    def _uniform(self, hashes: Array) -> Array:
        salt = mixed(np.array([self.seed % 2**64], dtype=np.uint64))
        return (mixed(hashes + salt) >> np.uint64(11)) / EXACT
