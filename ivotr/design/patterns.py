"""Find identical rows, so that tall data with few patterns can be fitted as counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array, take_rows
from ivotr.design.rows import Fold, Rows


@dataclass(frozen=True, eq=False)
class Patterns:
    """Each row's `pattern`, and for each pattern its `first` row in the shuffle and its count."""

    pattern: Array
    first: Array
    counts: Array

    def fold(self, positions: Array) -> Fold:
        """Give the share of each pattern that some rows make up."""
        held = np.bincount(self.pattern[positions], minlength=len(self.first))
        return Fold(np.flatnonzero(held), (held / self.counts)[held > 0])


def distinct(
    patterns: Patterns | None, rows: Rows, x: Array, *values: Array
) -> tuple[Array, Rows, list[Array]]:
    """Keep one of each set of identical rows, with the weight of them all."""
    if patterns is None:
        return x, rows, list(values)
    first = patterns.first
    return take_rows(x, first), counted(patterns, rows), [each[first] for each in values]


def counted(patterns: Patterns, rows: Rows) -> Rows:
    first, counts = patterns.first, patterns.counts
    return Rows.in_order(rows.weights[first] * counts, counts)  # They are in the shuffle's order.


def find_patterns(columns: Sequence[Array], rank: Array) -> Patterns | None:
    """Give None if counting would save too little."""
    most = min(sizes.MOST_PATTERNS, len(rank) // sizes.LEAST_SAVING)
    # The first rows usually settle it.
    if (
        len(rank) < sizes.COUNTED_ROWS
        or _patterns([each[: 2 * most] for each in columns], most) is None
    ):
        return None
    if (pattern := _patterns(columns, most)) is None:
        return None
    # Numbering the patterns in the order of the shuffle makes them free of the frame's order.
    order = np.empty_like(rank)
    order[rank] = np.arange(len(rank), dtype=rank.dtype)
    shuffled = pd.factorize(pattern[order])[0]
    first = np.empty(shuffled.max() + 1, dtype=np.intp)
    first[shuffled[::-1]] = order[::-1]
    return Patterns(shuffled[rank], first, np.bincount(shuffled))


def _patterns(columns: Sequence[Array], most: int) -> Array | None:
    """Give alike rows one number, or give None if there are over `most` kinds."""
    pattern, size = np.zeros(len(columns[0]), np.int64), 1
    for column in columns:
        codes, found = pd.factorize(column)
        pattern, size = pattern * len(found) + codes, size * len(found)
        if size > most:
            pattern, found = pd.factorize(pattern)
            if (size := len(found)) > most:
                return None
    return pattern
