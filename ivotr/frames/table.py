"""Take in a table of any kind, find its columns, and line up values given beside it."""

import difflib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.errors import DataError, FormulaError, count, listing

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_REMEDIES = {
    "Series": "Keep it a frame with double brackets: data.iloc[[0]] for a row, data[['age']]",
    "LazyFrame": "Call .collect() first",
    "ndarray": "Name its columns, with pandas.DataFrame(array, columns=...)",
}


def as_frame(data: Any) -> pd.DataFrame:
    """Snapshot the user's table as a pandas frame with text column names."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPIES_ON_WRITE)
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        frame = _from_columns(data)
    elif hasattr(data, "to_pandas") and not hasattr(data, "dtype"):
        try:
            frame = data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which it does not require.
            frame = _from_columns(data.to_dict(as_series=False))
    else:
        kind = type(data).__name__
        remedy = _REMEDIES.get(kind, "Read a file first, for example with pandas.read_csv")
        raise DataError(
            "data must be a pandas or polars frame, an Arrow table or a dict of columns, not "
            f"{kind}. {remedy}."
        )
    frame.columns = [str(name) for name in frame.columns]
    return frame


def _from_columns(columns: Any) -> pd.DataFrame:
    one_row = isinstance(columns, Mapping) and all(map(pd.api.types.is_scalar, columns.values()))
    try:
        return pd.DataFrame([columns] if one_row else columns)
    except (ValueError, TypeError) as error:
        raise DataError(f"The columns do not form a table ({error}). Give equal lengths.") from None


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise unknown_column(frame, name)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(
            f"The data have {column.shape[1]} columns named {name!r}. Rename or drop one."
        )
    return column


def unknown_column(frame: pd.DataFrame, name: str) -> FormulaError:
    return FormulaError(f"The data have no column {name!r}. {_likely_cause(frame, name)}")


def _likely_cause(frame: pd.DataFrame, name: str) -> str:
    def plain(text: object) -> str:
        return str(text).strip().strip("\ufeff\"'").casefold()

    columns = list(frame.columns)
    for column in columns:
        if plain(column) == plain(name):
            return (
                f"They have {column!r}, which differs in letter case, spaces or quotes. Use that "
                "name, or tidy the names: data.columns = data.columns.str.strip().str.lower()."
            )
    for mark, called in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars"), (",", "commas")):
        for column in columns:
            if plain(name) in map(plain, column.split(mark)):
                decimal = ", and decimal=',' if it has decimal commas" if mark == ";" else ""
                return (
                    f"The column {column[:60]!r} holds several names, so the file's separator is "
                    f"{called}. Read it with sep={mark!r}{decimal}."
                )
    if name in frame.index.names:
        return "That is the name of the index: pass data.reset_index()."
    for label, *cells in frame.iloc[:10, :200].itertuples():
        parts = [*(label if isinstance(label, tuple) else [label]), *cells]
        if plain(name) in (plain(word) for part in parts for word in str(part).split(";")):
            return (
                "That name appears inside the first rows, so the file has a title line above its "
                "header. Read it with skiprows= set to the number of such lines."
            )
    close = difflib.get_close_matches(name, columns, n=3, cutoff=0.5)
    if close:
        return f"The closest names are {listing(close)}."
    return f"The columns are {listing(columns, 12)}." if columns else "They have no columns."


def aligned(values: Any, index: pd.Index, what: str) -> pd.Series:
    """Line up one value per row: a Series by its index, anything else by position."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not values.index.is_unique:
            raise DataError(
                f"The index of {what} has repeated labels and differs from the data's, so rows "
                "cannot be matched. Pass .to_numpy() to match by position."
            )
        positions = values.index.get_indexer(index)
        if (positions < 0).any():
            raise DataError(
                f"The index of {what} lacks {count(int((positions < 0).sum()))} of the data, such "
                f"as {listing(index[positions < 0][:3])}. Give it the data's index, or pass "
                ".to_numpy() to match by position."
            )
        values = values.iloc[positions]
    if not isinstance(values, pd.Series | pd.Categorical | list | tuple):
        values = np.asarray(values)
    if getattr(values, "ndim", 1) != 1 or len(values) != len(index):
        found = f"{len(values):,}" if getattr(values, "ndim", 1) == 1 else f"shape {values.shape}"
        raise DataError(f"{what} needs one value for each of {count(len(index))}, but has {found}.")
    return pd.Series(values).reset_index(drop=True)


def row_hashes(frame: pd.DataFrame, names: list[str]) -> Array:
    """Hash each row's values in the named columns, to recognise it in another frame."""
    total = np.zeros(len(frame), dtype=np.uint64)
    for name in names:
        column = get_column(frame, name)
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = column.astype(str).to_numpy(dtype=object)
        total = total * np.uint64(1_000_003) + pd.util.hash_array(values)
    return total
