"""Bin one covariate, and list the splits that a tree may make on it."""

import math
from dataclasses import dataclass

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Splits:
    """Each row's bin, and the bins that each split sends left.

    Split `k` of a numeric column sends bins 0 to k left, and falls between the observed values
    ``gaps[k]``. For a factor, row `k` of `subsets` marks the levels sent left.
    """

    bins: Array
    size: int
    gaps: Array | None = None
    subsets: Array | None = None

    def left_sums(self, histogram: Array, axis: int) -> Array:
        """Sum the bins left of each split, and then all bins, along `axis`."""
        if self.subsets is None:
            return np.cumsum(histogram, axis)
        members = np.vstack([self.subsets, np.ones(self.size)])
        return np.moveaxis(np.tensordot(members, histogram, (1, axis)), 0, axis)

    def goes_left(self, split: int, bins: Array) -> Array:
        return bins <= split if self.subsets is None else self.subsets[split][bins]

    def threshold(self, split: int) -> float:
        """Give a short decimal in the gap, so that the printed rule is the rule applied."""
        assert self.gaps is not None
        low, high = map(float, self.gaps[split])
        if low.is_integer() and high.is_integer():
            return low
        middle = low / 2 + high / 2
        coarse = -math.floor(math.log10(high - low)) - 1
        rounded = (round(middle, digits) for digits in range(coarse, coarse + 3))
        return next((value + 0.0 for value in rounded if low <= value < high), low)


def numeric_splits(column: Array, bins: int) -> Splits:
    """Use every distinct value if there are at most `bins`, and else quantiles."""
    ordered = np.sort(column)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    edges = distinct[:-1]
    if len(distinct) > bins:
        edges = np.unique(ordered[np.arange(1, bins) * len(ordered) // bins - 1])
        edges = edges[edges < distinct[-1]]
    gaps = np.column_stack([edges, distinct[np.searchsorted(distinct, edges) + 1]])
    return Splits(np.searchsorted(edges, column).astype(np.uint8), len(edges) + 1, gaps)


def factor_splits(column: Array, levels: int, score: Array, weights: Array) -> Splits:
    """Use every subset of a few levels; of many, single levels and runs in order of mean score."""
    codes = column.astype(np.int16)
    if levels <= sizes.MOST_LEVELS_FOR_SUBSETS:
        subsets = (np.arange(1, 2 ** (levels - 1))[:, None] >> np.arange(levels)) & 1 == 1
        return Splits(codes, levels, subsets=subsets)
    counts = np.bincount(codes, weights, levels)
    means = np.bincount(codes, weights * score, levels) / np.maximum(counts, 1e-300)
    place = np.argsort(np.argsort(-means, kind="stable"))
    ends = np.union1d(
        np.linspace(1, levels - 1, sizes.MOST_SINGLE_LEVELS).round(), [(means > 0).sum()]
    )
    largest = np.argsort(-counts, kind="stable")[: sizes.MOST_SINGLE_LEVELS]
    subsets = np.vstack([place < ends[:, None], np.arange(levels) == largest[:, None]])
    return Splits(codes, levels, subsets=subsets)
