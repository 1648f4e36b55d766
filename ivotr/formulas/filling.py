"""Fill a covariate's gaps with a typical value, and flag the rows that were filled."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivotr.errors import DataError
from ivotr.formulas.expressions import Expression
from ivotr.formulas.variables import Scope, gaps
from ivotr.frames.columns import Column
from ivotr.frames.labels import as_written, plain_label

Fills = dict[str, dict[str, Any]]  # For each variable, the value that fills each of its columns.


def choose_fills(
    variables: Iterable[Expression], columns: Mapping[str, Column], scope: Scope
) -> Fills:
    """A variable that fills all of its own gaps is left to do so."""
    typical: dict[str, Any] = {}
    fills: Fills = {}
    for variable in variables:
        if not variable.fills or any(
            gap.any() for gap in gaps([variable], columns, scope).values()
        ):
            names = [name for name in variable.names()[0] if name in columns]
            typical |= {name: _typical(columns[name]) for name in names if name not in typical}
            fills[variable.text] = {name: typical[name] for name in names}
    return fills


def flag_of(name: str) -> Expression:
    return Expression(f"is.na({as_written(name, [name])})")


def flags_for(fills: Fills, columns: Mapping[str, Column]) -> list[Expression]:
    names = dict.fromkeys(name for each in fills.values() for name in each)
    return [flag_of(name) for name in names if columns[name].missing.any()]


def _typical(column: Column) -> Any:
    """Give the median, or a factor's commonest level. Either is a value that occurs."""
    if column.missing.all():
        raise DataError(f"Column {column.name!r} has no values to fill from. Leave it out.")
    if (
        column.kind == "text"
        or column.is_long
        or (column.declared is not None and column.kind != "date")
    ):
        counts = {plain_label(level): n for level, n in column.values.value_counts().items()}
        return max(sorted(counts, key=str), key=counts.__getitem__)
    return float(np.nanquantile(column.numbers(), 0.5, method="lower"))


def filled(column: Column, value: Any) -> Column:
    values = column.values
    if not values.hasnans:
        return column
    if column.kind == "text":
        new = [] if value in values.cat.categories else [value]
        return replace(column, values=values.cat.add_categories(new).fillna(value))
    if column.kind == "date":
        value = (pd.Timestamp(0, tz=values.dt.tz) + pd.Timedelta(days=value)).round("ms")
    if values.dtype == "boolean":
        return replace(column, values=values.fillna(bool(value)).astype(bool))
    return replace(column, values=values.mask(column.missing, value))
