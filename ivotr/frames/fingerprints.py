"""Hash rows by their clean values, so that no dtype, index or library version changes a hash.

Saved rules hold these hashes, so the algorithm here is part of their format.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array, blocks
from ivotr.errors import DataError
from ivotr.frames.columns import Column
from ivotr.frames.labels import label_key

MOST_DECIMALS = 6  # What single precision keeps. Saved rules rely on it.


def column_hashes(column: Column, decimals: int | None = None) -> Array:
    """Numbers count in single precision, after any rounding to `decimals`."""
    if not column.is_long:
        try:
            numbers = column.numbers() if decimals is None else column.numbers().round(decimals)
        except DataError:  # It holds labels.
            pass
        else:
            hashes = np.empty(len(numbers), dtype=np.uint64)
            for rows in blocks(len(numbers), 1):
                part = numbers[rows] + 0.0
                part[np.isnan(part)] = -1.5e38
                if column.kind != "date":
                    part = np.clip(part, -3e38, 3e38).astype(np.float32).astype(float)
                hashes[rows] = mixed(part.view(np.uint64))
            return hashes
    codes, labels = pd.factorize(column.values)
    digests = (hashlib.sha256(label_key(x).encode(errors="replace")).digest()[:8] for x in labels)
    return np.array([*(int.from_bytes(each, "big") for each in digests), 0], np.uint64)[codes]


def row_hashes(columns: Iterable[Array], rows: int) -> Array:
    total = np.zeros(rows, dtype=np.uint64)
    for hashes in columns:
        for part in blocks(rows, 1):
            total[part] = mixed(total[part] + hashes[part])
    return total


def decimals_of(column: Column) -> int | None:
    """Give the decimals that a column of numbers was rounded to, if it was."""
    if column.kind != "number" or column.is_long:
        return None
    values = column.numbers()[:10_000]
    values = values[np.abs(values) < 1e15]
    return next((k for k in range(MOST_DECIMALS + 1) if (values.round(k) == values).all()), None)


def repeated_share(hashes: Array) -> float:
    """Give the share of rows that have a twin, which is about the chance that a new row has one."""
    ordered = np.sort(hashes)
    tied = ordered[1:] == ordered[:-1]
    return float(np.mean(np.append(tied, False) | np.append(False, tied)))


def mixed(bits: Array) -> Array:
    """The finaliser of SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))
