"""Tell an instrument with several levels from a binary one that has stray labels or codes."""

from itertools import combinations

import numpy as np

from ivotr.errors import DataError, count, listing
from ivotr.frames.columns import Column
from ivotr.frames.labels import (
    MISSING_WORDS,
    as_written,
    label_key,
    opposites,
    plain_label,
    skeleton,
)

NO_ANSWER = {*MISSING_WORDS, "unknown", "missing", "refused", "don't know", "not applicable"}
CODES = (7, 8, 9, 77, 88, 97, 98, 99, 888, 997, 998, 999, 9998, 9999, 99999, 999999)
FEW_LEVELS = 6
STRAY_SHARE = 0.05


def refuse_strays(column: Column) -> None:
    """Refuse a column of over two levels if some look like slips. ``C()`` or ``I()`` skips this."""
    if column.kind == "date" or not (strays := _odd_levels(column) or _rare_levels(column)):
        return
    name, rows = as_written(column.name), int(column.values.isin(strays).sum())
    meant = (
        f"C({name})"
        if column.kind == "text"
        else f"C({name}) for a factor, or I({name}) for a number"
    )
    raise DataError(
        f"The instrument {column.name!r} holds {listing(strays)} in {count(rows)}, which looks "
        "like a stray label or a code for a missing value. Correct it, or set it to NaN. If the "
        f"level is real, write {meant}."
    )


def _odd_levels(column: Column) -> list[object]:
    if column.kind == "text":
        levels = column.levels()
        if odd := [level for level in levels if label_key(level) in NO_ANSWER]:
            return odd
        for pair in combinations(levels, 2) if len(levels) <= FEW_LEVELS else ():
            if skeleton(pair[0]) == skeleton(pair[1]):
                return list(pair)
            if opposites(list(pair)) and "control" not in map(label_key, pair):
                return [level for level in levels if level not in pair]
        return []
    values = np.unique(column.numbers())
    coded = np.isin(np.abs(values), CODES) | ((values == -1) & (len(values) == 3))
    rest = values[~coded]
    if len(rest) < 2:
        return []
    reach = np.ptp(rest)
    apart = (
        (values > rest[-1] + reach) | (values <= rest[0] - reach) | ((values < 0) & (rest[0] >= 0))
    )
    return [int(value) for value in values[coded & apart]]


def _rare_levels(column: Column) -> list[object]:
    """List the levels beyond two that hold nearly all the rows."""
    shares = column.values.value_counts(normalize=True)
    if len(shares) > FEW_LEVELS or shares.iloc[2:].sum() >= STRAY_SHARE:
        return []
    return [plain_label(level) for level in shares.index[2:]]
