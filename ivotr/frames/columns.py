"""Clean one column. Every kind of untidy value is mended or refused here."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import timezone
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.walks import Extremes, over_blocks
from ivotr.errors import DataError, count, listing
from ivotr.frames.labels import KNOWN_PAIRS, MISSING_WORDS, as_written, plain_label, skeleton
from ivotr.frames.missing_marks import marked_as_missing, non_answers
from ivotr.frames.stat_files import decoded, with_exact_zeros, without_stata_codes

LARGEST = 1e100  # Squares and sums of anything larger overflow.
EXACT = 2.0**53  # Floats cannot tell all larger whole numbers apart.
_PLAIN_NUMBER = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DRESSED_NUMBER = re.compile(
    r"[-+\u2212(<>$€£¥'\s]*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[-%)$€£\s]*"
)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")


@dataclass(frozen=True, eq=False)
class Column:
    """A tidy column on a fresh index: floats, booleans, dates, or text held as a categorical.

    `declared` lists the user's own categories, in order, if the column was a categorical. One
    that is `partly_labelled` is a number with labels at a few values, or at its missing codes. One
    that `may_be_number` could be either that or a factor. Long whole numbers are held as objects.
    Its rows may stand for `counts` of people.
    """

    name: str
    values: pd.Series
    kind: str
    declared: list[Any] | None = None
    ordered: bool = False
    partly_labelled: bool = False
    counts: Array | None = None
    may_be_number: bool = False

    @property
    def is_long(self) -> bool:
        return self.kind == "number" and self.values.dtype == object

    @property
    def ranking(self) -> list[Any] | None:
        """The order of an ordered categorical's levels, unless it is that of their values."""
        if not self.ordered or self.declared is None or self.kind == "date":
            return None
        return (
            None
            if self.kind != "text" and self.declared == sorted(self.declared)
            else self.declared
        )

    @property
    def traits(self) -> dict[str, Any]:
        """What an expression can see of the column beside its values, and new rows may lack."""
        if self.kind == "date":
            zone = self.values.dt.tz
            return {} if zone is None else {"zone": _zone_name(zone)}
        return {} if self.declared is None else {"declared": self.declared, "ordered": self.ordered}

    def in_zone(self, zone: str | None) -> Column:
        """Read times in `zone`. Those without one are taken to be in it already."""
        times = self.values.dt
        if zone is None:
            return replace(self, values=times.tz_localize(None))
        try:
            if times.tz is None:
                summer = np.ones(len(self.values), dtype=bool)
                return replace(self, values=times.tz_localize(zone, summer, "shift_forward"))
            return replace(self, values=times.tz_convert(zone))
        except (KeyError, ValueError, TypeError, OSError):
            raise DataError(f"The time zone {zone!r} of {self.name!r} is unknown here.") from None

    def as_empty(self, kind: str) -> Column:
        """Give a column with no values at all, which has no kind of its own, the kind needed."""
        dtype = {"text": "category", "date": "datetime64[us]"}.get(kind, "float")
        return Column(self.name, pd.Series([None] * len(self.values), dtype=dtype), kind)

    @cached_property
    def span(self) -> Extremes:
        """The least and the greatest of its `numbers`, which are NaN if any is missing."""
        numbers = self.numbers()
        if not len(numbers):
            return Extremes(np.nan, np.nan)
        # A column of a frame may be scattered in memory, so each block is fetched only once.
        return over_blocks(len(numbers), lambda part: Extremes.of(numbers[part].copy()))

    @property
    def missing(self) -> Array:
        if self.values.dtype == float and not np.isnan(self.span.low):
            return np.broadcast_to(False, len(self.values))
        return self.values.isna().to_numpy()

    def take(self, keep: Array) -> Column:
        if keep.all():
            return self
        values = self.values[keep].reset_index(drop=True)
        if self.kind == "text":
            values = values.cat.remove_unused_categories()
        return replace(
            self, values=values, counts=None if self.counts is None else self.counts[keep]
        )

    def at(self, positions: Array) -> Column:
        return replace(self, values=self.values.iloc[positions].reset_index(drop=True), counts=None)

    @property
    def people(self) -> int:
        return len(self.values) if self.counts is None else int(self.counts.sum())

    def repeated(self) -> tuple[Array, Array] | None:
        """Repeat each row for its people, as `repetition` does; or give None if each is one."""
        return None if self.counts is None else repetition(self.counts)

    def numbers(self) -> Array:
        """Give the values as floats. Dates count days from 1970; text must be plain numbers."""
        if self.kind == "date":
            # In microseconds, since nanoseconds end in 2262.
            start, day = pd.Timestamp(0, tz=self.values.dt.tz), pd.Timedelta(days=1)
            return ((self.values - start.as_unit("us")) / day.as_unit("us")).to_numpy(dtype=float)
        if self.kind == "text":
            words = self.values.cat.categories
            odd = [word for word in words if not _PLAIN_NUMBER.fullmatch(word)]
            if odd:
                raise _not_numbers(self, odd, "")
            return np.append(words.to_numpy(dtype=float), np.nan)[self.values.cat.codes]
        return self.values.to_numpy(dtype=float, na_value=np.nan)

    def finite_numbers(self, name: str) -> Array:
        """Give its `numbers`, or refuse them under `name`."""
        numbers = self.numbers()
        if not self.span.size < LARGEST:
            check_finite(numbers, name)
        return numbers

    def levels(self) -> list[Any]:
        """List the values present in R's order: as declared, or else sorted."""
        present = [plain_label(value) for value in self.values.dropna().unique()]
        if self.declared is not None:
            place = {value: number for number, value in enumerate(self.declared)}
            return sorted(present, key=lambda value: place.get(value, len(place)))
        return sorted(present, key=_r_order)


def _zone_name(zone: Any) -> str:
    if found := re.search(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone)):
        return f"dateutil/{found[1]}"
    fixed = zone.utcoffset(None)
    return str(zone if fixed is None else timezone(fixed))


def tidy(values: Any, name: str, legacy: bool = False, ours: bool = False) -> Column:
    """Convert a column of any dtype, without yet judging its content.

    With `legacy`, do so as when rules were saved in format version 1: single precision is widened
    bit for bit, times are in UTC, long whole numbers are rounded, and text is not normalised.
    Values that are `ours`, such as a snapshot's, need no copy against the user's later changes.
    """
    series = pd.Series(values).copy(deep=not ours)
    series.index = pd.RangeIndex(len(series))
    if isinstance(series.dtype, pd.ArrowDtype) and hasattr(series.dtype.pyarrow_dtype, "ordered"):
        series = undictionary(series.array.__arrow_array__().to_pandas())  # type: ignore[attr-defined]
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _tidy_categorical(series, name, legacy)
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held in ("mixed", "mixed-integer"):
        series = without_stata_codes(series)
        held = pd.api.types.infer_dtype(series, skipna=True)
    if held == "complex":
        raise DataError(f"Column {name!r} holds complex values. Convert it to real numbers.")
    if held == "boolean":
        return Column(name, series.astype("boolean" if series.hasnans else bool), "number")
    if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return Column(name, _tidy_numbers(series, held, name, legacy), "number")
    if held in ("datetime64", "datetime", "date", "period"):
        return Column(name, _tidy_dates(series, held, name, legacy), "date")
    if held in ("timedelta64", "timedelta"):
        return tidy(pd.to_timedelta(series) / pd.Timedelta(days=1), name)
    return _tidy_text(series, name, legacy)


def undictionary(series: pd.Series) -> pd.Series:
    """Sort the levels of a categorical from polars or Arrow, which lists them as they appear."""
    if not isinstance(series.dtype, pd.CategoricalDtype) or series.cat.ordered:
        return series
    return series.cat.reorder_categories(sorted(series.cat.categories, key=_r_order))


def short_floats(values: Array) -> Array:
    """Widen single precision to the shortest decimals that it stands for, so that 2.3 stays 2.3."""
    result = values.astype(float)
    with np.errstate(all="ignore"):
        wide, size = result, np.floor(np.log10(np.abs(result)))
        for digits in (9, 8, 7, 6) if values.dtype == np.float32 else (5, 4, 3):
            shift = digits - 1 - size
            up, down = 10.0 ** np.maximum(shift, 0), 10.0 ** np.maximum(-shift, 0)
            rounded = np.round(wide * up / down) * down / up
            result = np.where(rounded.astype(values.dtype) == values, rounded, result)
    return result


def _r_order(label: Any) -> Any:
    return (label.casefold(), label) if isinstance(label, str) else label


def _tidy_categorical(series: pd.Series, name: str, legacy: bool) -> Column:
    given = series.cat.categories
    categories = tidy(given.to_series(), name, legacy)
    values = categories.values.reindex(series.cat.codes.to_numpy()).reset_index(drop=True)
    declared = list(dict.fromkeys(plain_label(value) for value in categories.values.dropna()))
    labels = [value for value in given if not isinstance(value, Real)]
    numbers = len(given) - len(labels)
    column = (
        tidy(values.astype(object), name, legacy)
        if categories.kind != "date"
        else replace(categories, values=values)
    )
    ordered, mixed = bool(series.cat.ordered), bool(numbers and labels)
    partly = mixed and (numbers > len(labels) or non_answers(labels) == labels)
    # A number with value labels comes from Stata as an ordered categorical, and from SPSS as one
    # of floats. Whole numbers in no order were made categories by the user.
    as_read = not labels and (ordered or given.dtype.kind in "fO") and given.is_monotonic_increasing
    return replace(
        column,
        declared=declared,
        ordered=ordered,
        partly_labelled=partly,
        may_be_number=as_read or (mixed and not partly),
    )


def _tidy_numbers(series: pd.Series, held: str, name: str, legacy: bool) -> pd.Series:
    if series.dtype == object:
        series = series.where(series.notna(), np.nan)
    try:
        floats = series.to_numpy(dtype=float, na_value=np.nan)
    except OverflowError:
        raise DataError(f"Column {name!r} holds a number too large to use. Correct it.") from None
    if legacy:
        return pd.Series(floats, copy=False)
    width = getattr(series.dtype, "numpy_dtype", series.dtype)
    if width == np.dtype(object) and len(seen := series.dropna()):
        width = np.dtype(np.float32) if isinstance(seen.iloc[0], np.float32) else width
    if width in (np.float32, np.float16):
        floats = short_floats(floats.astype(width))
    elif (
        series.dtype.kind != "f" and (np.abs(floats) >= EXACT).any() and not np.isinf(floats).any()
    ):
        whole = series.astype(object)
        if held == "integer" or all(value % 1 == 0 for value in whole.dropna()):
            return pd.Series([np.nan if pd.isna(v) else int(v) for v in whole], dtype=object)
    return pd.Series(with_exact_zeros(floats), copy=False)


def _tidy_dates(series: pd.Series, held: str, name: str, legacy: bool) -> pd.Series:
    stamps = pd.Series(series.dt.to_timestamp()) if held == "period" else series
    if not pd.api.types.is_datetime64_any_dtype(stamps) or isinstance(stamps.dtype, pd.ArrowDtype):
        stamps = stamps.astype(object)
    first = stamps.first_valid_index()
    zone = None if first is None or legacy else getattr(stamps[first], "tzinfo", None)
    try:
        dates = pd.to_datetime(stamps, utc=True).dt.as_unit("us")
    except (ValueError, OverflowError) as error:
        raise DataError(f"Column {name!r} holds dates that cannot be used ({error}).") from None
    return dates.dt.tz_convert(zone)


def _tidy_text(series: pd.Series, name: str, legacy: bool) -> Column:
    try:
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name!r} holds lists or other nested values. Unpack it.") from None
    if all(isinstance(value, Real | np.bool_) for value in found):
        return tidy(np.append(np.array(list(found), dtype=float), np.nan)[codes], name)
    words = [str(plain_label(decoded(value, name))) for value in found]
    if not legacy:
        words = [unicodedata.normalize("NFC", word) for word in words]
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
    if column.partly_labelled and column.kind == "text":
        if labels := [word for word in column.levels() if not _PLAIN_NUMBER.fullmatch(word)]:
            factor = f" If it holds categories, write C({as_written(column.name)})."
            raise _not_numbers(column, labels, factor)
        return Column(column.name, pd.Series(column.numbers()), "numbers as text")
    if column.kind != "text" or column.declared is not None:
        return column
    name, words = column.name, list(column.values.cat.categories)
    as_categories = f" If it holds categories, write C({as_written(name)})."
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
        raise _not_numbers(column, odd or words, as_categories)
    refuse_unclear_labels(column, f"write C({as_written(name)})")
    return column


def refuse_unclear_labels(column: Column, otherwise: str, wanted: object = None) -> None:
    """Refuse marks for missing values, other than `wanted`, and labels that look alike."""
    seen: dict[str, str] = {}
    for word in column.values.cat.categories:
        if word.casefold() in MISSING_WORDS and word != wanted:
            raise DataError(
                f"Column {column.name!r} holds {word!r}, which looks like a mark for a missing "
                f"value. Replace it with NaN, or {otherwise} to keep it as a category."
            )
        if (twin := seen.setdefault(skeleton(word), word)) != word:
            slip, remedy = "spacing, markup, punctuation or look-alike characters", ".replace()"
            if twin.casefold() == word.casefold():
                slip, remedy = "letter case", ".str.lower()"
            raise DataError(
                f"Column {column.name!r} holds {twin!a} and {word!a}, which differ only in {slip}. "
                f"Make them one with {remedy}, or {otherwise} to keep them apart."
            )


def _not_numbers(column: Column, odd: list[str], more: str) -> DataError:
    """Say why a column that must hold numbers has the `odd` labels."""
    name, marks = column.name, non_answers(odd)
    if len(marks) == len(odd):
        coerce = " pandas.to_numeric with errors='coerce' does that, or na_values= in read_csv."
        return marked_as_missing(f"Column {name!r}", marks, coerce + more)
    if column.declared is not None and not all(map(_DRESSED_NUMBER.fullmatch, odd)):
        missing = f" {listing(marks)} looks like one." if marks else ""
        return DataError(
            f"Column {name!r} has labels in place of numbers, such as {listing(odd)}. If they are "
            "a Stata or SPSS file's value labels, read it with convert_categoricals=False, and "
            f"set any code for a missing value to NaN.{missing}{more}"
        )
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
        "Correct or rescale those values. Setting them to NaN drops the rows, which assumes that "
        "treatment does not affect who has them. That can fail for the log of an outcome of 0."
    )


def repetition(counts: Array) -> tuple[Array, Array]:
    """Repeat each row by its count, so that a median or a spline's knots are the people's.

    Very many people are stood for in proportion. Also gives the place of each row's first copy.
    """
    most = max(sizes.MOST_REPEATED, 10 * len(counts))
    copies = np.maximum(np.round(counts * min(most / max(counts.sum(), 1), 1.0)), 1).astype(int)
    return np.repeat(np.arange(len(counts)), copies), np.cumsum(copies) - copies
