"""Take in a table of any kind, find its columns, and line up values given beside it."""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.errors import DataError, FormulaError, count, listing
from ivotr.frames.columns import EXACT, Column, tidy, undictionary
from ivotr.frames.stat_files import with_exact_zeros

_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_REMEDIES = {
    "Series": "Keep it a frame with double brackets: data.iloc[[0]] for a row, data[['age']]",
    "LazyFrame": "Call .collect() first",
    "ndarray": "Name its columns, with pandas.DataFrame(array, columns=...)",
}


class _Convertible(Protocol):
    def to_pandas(self) -> pd.DataFrame: ...


Values: TypeAlias = "pd.Series | Array | Sequence[Any]"
PerRow: TypeAlias = "str | Values"
Frame: TypeAlias = "pd.DataFrame | Mapping[str, Any] | _Convertible | Array"


class Table:
    """A snapshot of the user's table. Each column is cleaned when it is first asked for."""

    def __init__(self, data: Frame, legacy: bool = False) -> None:
        self._given, self._legacy = _as_frame(data), legacy
        self._frame = self._given.copy(deep=False)  # Before pandas 3, set_axis would copy it all.
        self._frame.columns = pd.Index([str(name) for name in self._given.columns])
        self._columns: dict[str, Column] = {}
        self._counts: Array | None = None
        self.names, self.index = self._frame.columns, self._frame.index

    def __len__(self) -> int:
        return len(self._frame)

    def count(self, counts: Array) -> None:
        """Let each row stand for some people, in the columns that are read from now on."""
        self._counts = counts

    def as_in_version_one(self) -> "Table":
        """Give the same table, cleaned as it was for rules saved in format version 1."""
        return Table(self._given, legacy=True)

    def as_given(self) -> pd.DataFrame:
        return self._given

    def frame(self, kept: Array, reversing: Collection[str] = ()) -> pd.DataFrame:
        """Give some rows as they came, for a function of the user's, with some columns reversed."""
        frame = _as_frame(self._given) if kept.all() else self._given[kept].copy()
        for place in np.flatnonzero(self.names.isin(list(reversing))).tolist():
            frame.isetitem(place, frame.iloc[::-1, place].array)
        for place in np.flatnonzero(frame.dtypes == np.float64).tolist():
            values = frame.iloc[:, place].to_numpy()
            if (exact := with_exact_zeros(values)) is not values:
                frame.isetitem(place, exact)
        return frame

    def column(self, name: str) -> Column:
        if (column := self._columns.get(name)) is None:
            column = tidy(raw := self._raw(name), name, self._legacy, ours=True)
            # A tall column of whole numbers is quick to convert again, and its copy is large.
            if raw.dtype != np.int64 or len(raw) <= sizes.TALL:
                self._columns[name] = column
        return column if self._counts is None else replace(column, counts=self._counts)

    def columns(self, names: Iterable[str]) -> dict[str, Column]:
        return {name: self.column(name) for name in names}

    def beside(self, values: PerRow, what: str) -> Column:
        """Read an argument that is a column's name, or a value for each row."""
        if isinstance(values, str):
            return self.column(values)
        return tidy(aligned(values, self.index, what), what)

    def groups(self, values: PerRow, what: str) -> Column:
        """Read labels of groups, as `beside` does."""
        column = self.beside(values, what)
        if column.values.dtype == float and (column.values.abs() >= EXACT).any():
            raise DataError(
                f"{column.name!r} holds floats as large as {column.values.abs().max():.0f}, which "
                "cannot tell all identifiers apart. Read it as text, or with dtype='Int64'."
            )
        return column

    def holds_durations(self, name: str) -> bool:
        return pd.api.types.infer_dtype(self._raw(name)) in ("timedelta64", "timedelta")

    def unknown(self, name: str) -> FormulaError:
        return FormulaError(f"The data have no column {name!r}. {_likely_cause(self._frame, name)}")

    def _raw(self, name: str) -> pd.Series:
        if name not in self.names:
            raise self.unknown(name)
        if (copies := list(self.names).count(name)) > 1:
            raise DataError(f"The data have {copies} columns named {name!r}. Rename or drop one.")
        return self._frame[name]


def is_dask(data: object) -> bool:
    """Recognise a Dask DataFrame without importing Dask."""
    return (
        hasattr(data, "__dask_graph__")
        and hasattr(data, "npartitions")
        and hasattr(data, "columns")
    )


def _as_frame(data: Any) -> pd.DataFrame:
    """Snapshot the user's table as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=not _COPIES_ON_WRITE)
    elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        frame = _from_columns(data)
    elif is_dask(data):
        raise DataError(
            "Only evaluate(), fit() and a rule's predictions take a Dask frame. Call .compute() on "
            "it, or on a sample of it."
        )
    elif hasattr(data, "to_pandas") and not hasattr(data, "dtype"):
        try:
            frame = data.to_pandas()
            for place, (_, column) in enumerate(list(frame.items())):
                frame.isetitem(place, _as_it_was(column, data, place).array)
        except ImportError:  # polars converts through pyarrow, which it does not require.
            frame = _from_columns(data.to_dict(as_series=False))
    else:
        kind = type(data).__name__
        remedy = _REMEDIES.get(kind, "Read a file first, for example with pandas.read_csv")
        raise DataError(
            "data must be a pandas or polars frame, an Arrow table or a dict of columns, not "
            f"{kind}. {remedy}."
        )
    return frame


def _as_it_was(column: pd.Series, source: Any, place: int) -> pd.Series:
    """Undo what a conversion to pandas does to levels, and to long whole numbers with gaps."""
    if column.dtype == float and column.hasnans and (column.abs() >= EXACT).any():
        own = (
            source.to_series(place).to_list()
            if hasattr(source, "to_series")
            else source[place].to_pylist()
        )
        return pd.Series(own, dtype=object)
    return undictionary(column)


def _from_columns(columns: Any) -> pd.DataFrame:
    one_row = isinstance(columns, Mapping) and all(map(pd.api.types.is_scalar, columns.values()))
    try:
        return pd.DataFrame([columns] if one_row else columns)
    except (ValueError, TypeError) as error:
        raise DataError(f"The columns do not form a table ({error}). Give equal lengths.") from None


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
