"""Undo what pandas leaves in a column that it read from a Stata or SAS file."""

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue  # type: ignore[attr-defined]

from ivotr.core.arrays import Array
from ivotr.core.walks import over_blocks
from ivotr.errors import DataError

# pandas converts a SAS transport file's 0 to the least positive IBM float, about 5.4e-79.
TRANSPORT_ZERO = 16.0**-65
# Stata keeps the top power of two of each storage type for its missing values.
_SINGLE_PRECISION_CODES = (2.0**127, 2.0**128)


def with_exact_zeros(values: Array) -> Array:
    """Put a transport file's zeros back, in a copy if there are any."""

    def zeros(part: slice) -> Array:
        return np.asarray(np.abs(values[part]) == TRANSPORT_ZERO)

    found = over_blocks(len(values), lambda part: np.count_nonzero(zeros(part)))
    return np.where(zeros(slice(None)), 0.0, values) if found else values


def without_stata_codes(series: pd.Series) -> pd.Series:
    """Turn ``.`` and ``.a`` to ``.z``, which ``convert_missing=True`` gives as objects, to NaN."""
    coded = np.array([isinstance(value, StataMissingValue) for value in series], dtype=bool)
    if not coded.any():
        return series
    low, high = _SINGLE_PRECISION_CODES
    was_single = low <= float(series[coded].iloc[0].value) < high
    values = series.mask(coded, np.nan)
    return values.astype(np.float32) if was_single else values


def decoded(value: object, name: str) -> object:
    """Read bytes, which ``read_sas`` gives for text when it has no ``encoding=``, as UTF-8."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        raise DataError(
            f"Column {name!r} holds bytes that are not UTF-8 text, such as {value[:40]!r}. Read "
            "the file with its encoding, as in encoding='latin-1', or use .str.decode()."
        ) from None
