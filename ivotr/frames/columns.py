"""Clean one column. Every kind of untidy value is mended or refused here."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.errors import DataError, count, listing

# (off, on) words whose meaning decides which level counts as 1.
KNOWN_PAIRS = (
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("control", "treated"),
    ("control", "treatment"),
    ("untreated", "treated"),
)
MISSING_WORDS = {".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<na>"}
LARGEST = 1e100  # Squares and sums of anything larger overflow.
_PLAIN_NUMBER = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DRESSED_NUMBER = re.compile(
    r"[-+\u2212(<>$€£¥'\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[-%)$€£\s]*"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")


@dataclass(frozen=True, eq=False)
class Column:
    """A tidy column on a fresh index: floats, booleans, dates, or text held as a categorical.

    `declared` lists the user's own categories, in order, if the column was a categorical.
    """

    name: str
    values: pd.Series
    kind: str
    declared: list[Any] | None = None

    @property
    def missing(self) -> Array:
        return self.values.isna().to_numpy()

    def take(self, keep: Array) -> Column:
        if keep.all():
            return self
        values = self.values[keep].reset_index(drop=True)
        if self.kind == "text":
            values = values.cat.remove_unused_categories()
        return replace(self, values=values)

    def numbers(self) -> Array:
        """Give the values as floats. Dates count days from 1970; text must be plain numbers."""
        if self.kind == "date":
            return ((self.values - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy(dtype=float)
        if self.kind == "text":
            words = self.values.cat.categories
            odd = [word for word in words if not _PLAIN_NUMBER.fullmatch(word)]
            if odd:
                raise _numbers_as_text(self.name, odd, "")
            return np.append(words.to_numpy(dtype=float), np.nan)[self.values.cat.codes]
        return self.values.to_numpy(dtype=float, na_value=np.nan)

    def levels(self) -> list[Any]:
        """List the values present in R's order: as declared, or else sorted."""
        present = [plain_label(value) for value in self.values.dropna().unique()]
        if self.declared is not None:
            place = {value: number for number, value in enumerate(self.declared)}
            return sorted(present, key=lambda value: place.get(value, len(place)))
        return sorted(present, key=lambda v: (v.casefold(), v) if isinstance(v, str) else v)


def plain_label(value: Any) -> Any:
    """Turn a level into a built-in value, so that 2, 2.0 and numpy's 2 are the same label."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    return str(value).strip()


def tidy(values: Any, name: str) -> Column:
    """Convert a column of any dtype, without yet judging its content."""
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = tidy(series.cat.categories.to_series(), name)
        codes = series.cat.codes.to_numpy()
        expanded = categories.values.reindex(codes).reset_index(drop=True)
        declared = [plain_label(value) for value in categories.values.dropna()]
        return replace(tidy(expanded.astype(object), name), declared=declared)
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held in ("complex", "bytes"):
        raise DataError(f"Column {name!r} holds {held} values. Convert it to numbers or text.")
    if held == "boolean":
        return Column(name, series.astype("boolean" if series.hasnans else bool), "number")
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        if series.dtype == object:
            series = series.where(series.notna(), np.nan)
        floats = series.to_numpy(dtype=float, na_value=np.nan)
        return Column(name, pd.Series(floats, copy=False), "number")
    if held in ("datetime64", "datetime", "date", "period"):
        stamps = pd.Series(series.dt.to_timestamp()) if held == "period" else series
        dates = pd.to_datetime(stamps.astype(object) if held == "date" else stamps, utc=True)
        return Column(name, dates.dt.tz_localize(None).astype("datetime64[us]"), "date")
    if held in ("timedelta64", "timedelta"):
        return tidy(pd.to_timedelta(series) / pd.Timedelta(days=1), name)
    return _tidy_text(series, name)


def _tidy_text(series: pd.Series, name: str) -> Column:
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or other nested values. Unpack it.") from None
    if all(isinstance(value, Real | np.bool_) for value in found):
        return tidy(np.append(np.array(list(found), dtype=float), np.nan)[codes], name)
    words = [str(plain_label(value)) for value in found]
    if any({word.casefold() for word in words} <= {*pair, ""} for pair in KNOWN_PAIRS):
        words = merge_case(words, np.bincount(codes[codes >= 0]))
    recoded, levels = pd.factorize(np.array([word or None for word in words], dtype=object))
    text = pd.Categorical.from_codes(np.append(recoded, -1)[codes], pd.Index(list(levels)))
    return Column(name, pd.Series(text), "text")


def merge_case(words: list[str], counts: Array) -> list[str]:
    """Respell each word as the commonest of the words that differ from it only in case."""
    ranked = sorted(zip(counts, words))
    commonest = {word.casefold(): word for _, word in ranked}
    return [commonest[word.casefold()] for word in words]


def as_covariate(column: Column) -> Column:
    """Decide whether undeclared text is numbers or categories, and refuse it if unclear."""
    if column.kind != "text" or column.declared is not None:
        return column
    name, words = column.name, list(column.values.cat.categories)
    as_categories = f" If it holds categories, write C({name})."
    markers = [word for word in words if word.casefold() in MISSING_WORDS]
    numeric = np.array([bool(_DRESSED_NUMBER.fullmatch(word)) for word in words], dtype=bool)
    if sum(bool(_DATE.fullmatch(word)) for word in words) > len(words) / 2:
        raise DataError(
            f"Column {name!r} holds dates as text, such as {words[0]!r}. Convert it with "
            f"pandas.to_datetime.{as_categories}"
        )
    if (
        numeric.sum() > (len(words) - len(markers)) / 2
        or numeric[column.values.cat.codes].mean() > 0.5
    ):
        odd = [word for word in words if not _PLAIN_NUMBER.fullmatch(word)]
        # Whole numbers in quotes may well be codes for categories; fractions are not.
        if not odd and (len(words) <= 2 or any(not float(word).is_integer() for word in words)):
            return Column(name, pd.Series(column.numbers()), "numbers as text")
        raise _numbers_as_text(name, odd or words, as_categories)
    refuse_unclear_labels(column, f"write C({name})")
    return column


def refuse_unclear_labels(column: Column, otherwise: str, wanted: object = None) -> None:
    """Refuse marks for missing values, other than `wanted`, and labels that differ only in case."""
    seen: dict[str, str] = {}
    for word in column.values.cat.categories:
        if word.casefold() in MISSING_WORDS and word != wanted:
            raise DataError(
                f"Column {column.name!r} holds {word!r}, which looks like a mark for a missing "
                f"value. Replace it with NaN, or {otherwise} to keep it as a category."
            )
        if (twin := seen.setdefault(word.casefold(), word)) != word:
            raise DataError(
                f"Column {column.name!r} holds {twin!r} and {word!r}, which differ only in letter "
                f"case. Make them one with .str.lower(), or {otherwise} to keep them apart."
            )


def _numbers_as_text(name: str, odd: list[str], more: str) -> DataError:
    return DataError(
        f"Column {name!r} was read as text, with values such as {listing(odd)}. If it holds "
        "numbers, convert it with pandas.to_numeric, or read the file with decimal=, thousands= "
        f"or na_values=.{more}"
    )


def check_finite(values: Array, name: str) -> None:
    if values.size == 0 or (values.min() > -LARGEST and values.max() < LARGEST):
        return
    bad = ~(np.abs(values) < LARGEST).reshape(len(values), -1)
    example = values.reshape(bad.shape)[bad][0]
    problem = "undefined" if np.isnan(example) else "infinite or too large"
    raise DataError(
        f"{name!r} is {problem} in {count(int(bad.any(axis=1).sum()))} (found {example}). "
        "Correct or rescale those values, or set them to NaN in the data to drop the rows."
    )
