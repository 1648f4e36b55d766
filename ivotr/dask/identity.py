"""Tell whether a Dask frame gives the same rows in each pass, and in each analysis."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.walks import Sums, over_blocks
from ivotr.errors import DataError
from ivotr.frames.columns import Column
from ivotr.frames.fingerprints import column_hashes, mixed
from ivotr.inference.influence import Origin, differing_copies


class ReorderedError(DataError):
    """The same rows came in another order."""


@dataclass(frozen=True)
class Checksum:
    """Sums of the rows' hashes: of their `content` alone, and of it with their `places`."""

    content: int
    places: int

    @classmethod
    def of(cls, hashes: Array, partition: int, start: int) -> Checksum:
        """Sum the `hashes` of a partition's rows, from `start` on."""
        places = mixed((partition << 32) + start + np.arange(len(hashes), dtype=np.uint64))
        return cls(int(hashes.sum()), int(mixed(hashes + places).sum()))

    def __add__(self, other: Checksum) -> Checksum:
        return Checksum(
            (self.content + other.content) % 2**64, (self.places + other.places) % 2**64
        )

    def check(self, later: Checksum, in_order: bool) -> None:
        """Refuse a `later` pass over other rows; or with `in_order`, over rearranged ones."""
        if later.content != self.content:
            raise other_rows()
        if in_order and later.places != self.places:
            raise ReorderedError(
                "The Dask frame gave its rows in another order when it was read again. Call "
                ".persist() on it, or write it to Parquet and read that."
            )


def other_rows() -> DataError:
    return DataError(
        "The Dask frame gave other rows when it was read again. If its files changed, analyse it "
        "again. Otherwise give any random step a seed, or write the frame to Parquet and read that."
    )


def column_checksums(columns: Mapping[str, Column], buckets: Array) -> Sums:
    """Hash each column's values, each with its row's bucket. Parts of a column add up."""
    salt = mixed(buckets.astype(np.uint64))

    def checksum(hashes: Array) -> int:
        return over_blocks(len(salt), lambda part: int(mixed(hashes[part] + salt[part]).sum()))

    return Sums({name: checksum(column_hashes(each)) for name, each in columns.items()})


@dataclass(frozen=True, eq=False)
class BucketOrigin(Origin):
    """Two analyses are of the same rows if each bucket has the same weight and arms in both.

    Their covariance can then be taken over the buckets. `columns` holds only checksums.
    """

    @classmethod
    def of(cls, weights: Array, sums: Sums) -> BucketOrigin:
        """`sums` has each bucket's count of rows in each arm, and each column's checksum."""
        design = zlib.crc32(np.float32(weights).tobytes())
        for arm in sorted(each.tobytes() for each in sums["arms"]):  # Either may encourage.
            design = zlib.crc32(arm, design)
        columns = {name: np.array(total % 2**64) for name, total in sums["columns"].items()}
        return cls(design, columns)

    def same_rows(self, other: Origin) -> bool:
        if self.design != other.design:
            return False
        for name in self.columns:
            if name in other.columns and self.columns[name] != other.columns[name]:
                raise differing_copies(name)
        return True
