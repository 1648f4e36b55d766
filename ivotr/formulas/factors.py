"""The functions that make a factor, or read one, as R's do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ivotr.core.arrays import Array
from ivotr.errors import DataError, listing
from ivotr.formulas.fitted import State
from ivotr.formulas.limits import MAX_COLUMNS, too_wide
from ivotr.frames.columns import Column, tidy
from ivotr.frames.labels import plain_label


@dataclass(frozen=True, eq=False)
class Categories:
    """Values marked as categorical, with the user's contrasts and order of levels if given."""

    column: Column
    contrasts: Any = None
    levels: list[Any] | None = None

    @property
    def all_levels(self) -> list[Any]:
        return self.levels or self.column.levels()


def factor(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    if not isinstance(values, Categories):
        values = Categories(values if isinstance(values, Column) else tidy(values, "C(...)"))
    if isinstance(contrasts, list) and levels is None and np.ndim(contrasts) == 1:
        contrasts, levels = None, contrasts  # R's factor(x, levels).
    if levels is not None:
        if len(levels) > MAX_COLUMNS + 1:
            raise too_wide(f"A factor of {len(levels):,} levels", len(levels) - 1)
        values = replace(values, levels=list(dict.fromkeys(map(plain_label, levels))))
    return values if contrasts is None else replace(values, contrasts=contrasts)


def ordered(values: Any, levels: Any = None) -> Categories:
    """An ordered factor: it can be compared by size, and gets polynomial contrasts."""
    made = factor(values, TRANSFORMS["contr"].poly, levels=levels)
    column = made.column
    if made.levels is None and column.declared is None and column.kind == "text":
        raise DataError(
            f"{column.name!r} holds text, which has no order. Give ordered() its levels=."
        )
    return replace(
        made, column=replace(column, declared=made.levels or column.declared, ordered=True)
    )


def relevel(state: State, values: Any, ref: Any) -> Categories:
    made, first = factor(values), plain_label(ref)
    if not state:
        first = {str(level): level for level in made.all_levels}.get(str(first), first)
        if first not in made.all_levels:
            raise DataError(
                f"{made.column.name!r} has no level {ref!r} in the rows used. Its levels are "
                f"{listing(made.all_levels, 10)}."
            )
        state["levels"] = [first, *(level for level in made.all_levels if level != first)]
    return replace(made, levels=state["levels"])


def interaction(*parts: Any, sep: str = ".", drop: bool = True) -> Categories:
    """One level for each combination that occurs, with the first factor varying fastest."""
    made = [factor(part) for part in parts]
    labels = pd.DataFrame({k: each.column.values.astype(object) for k, each in enumerate(made)})
    present = labels.dropna().drop_duplicates()
    places = [{level: k for k, level in enumerate(each.all_levels)} for each in made]
    rows = sorted(
        (tuple(map(plain_label, row)) for row in present.to_numpy()),
        key=lambda row: [place.get(level, -1) for place, level in zip(places, row)][::-1],
    )
    names = [sep.join(map(str, row)) for row in rows]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations get the same name; pass another sep= than {sep!r}")
    numbers = {row: k for k, row in enumerate(rows)}
    codes = [numbers.get(row, -1) for row in labels.itertuples(index=False, name=None)]
    values = pd.Categorical.from_codes(np.array(codes), pd.Index(names, dtype=object))
    return Categories(tidy(values, "interaction(...)"))


def cut(
    state: State,
    x: Array,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Categories | Array:
    if not state:
        if np.ndim(breaks) == 0:
            if not 2 <= breaks <= MAX_COLUMNS:
                raise ValueError(f"the number of intervals must be from 2 to {MAX_COLUMNS:,}")
            low, high = np.nanmin(x), np.nanmax(x)
            breaks = np.linspace(low, high, int(breaks) + 1)
            breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        state["breaks"] = np.sort(np.asarray(breaks, dtype=float)).tolist()
    breaks = np.array(state["breaks"], dtype=float)
    if len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise ValueError("it needs two or more distinct breaks")
    codes = np.searchsorted(breaks, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == breaks[0 if right else -1]] = 0 if right else len(breaks) - 2
    outside = (codes < 0) | (codes > len(breaks) - 2)
    if (stray := x[outside & ~np.isnan(x)]).size:
        raise DataError(
            f"cut() has no interval for {stray[0]:g}: its breaks run from {breaks[0]:g} to "
            f"{breaks[-1]:g}. Widen them, with -Inf or Inf, or pass include.lowest=TRUE."
        )
    if labels is False:
        return np.where(outside, np.nan, codes + 1.0)
    names = _interval_names(breaks, right, include_lowest) if labels is None else list(labels)
    if len(names) != len(breaks) - 1:
        raise ValueError("it needs one label for each interval")
    values = pd.Categorical.from_codes(np.where(outside, -1, codes), pd.Index(names, dtype=object))
    return Categories(tidy(values, "cut(...)"))


def _interval_names(breaks: Array, right: bool, include_lowest: bool) -> list[str]:
    for digits in range(3, 18):
        ends = [f"{float(f'{end:.{digits}g}'):.15g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends) and (
            digits > 5 or all(float(e) == b or b % 1 for e, b in zip(ends, breaks))
        ):
            break
    names = [f"({low},{high}]" if right else f"[{low},{high})" for low, high in pairwise(ends)]
    if include_lowest:
        place = 0 if right else -1
        names[place] = f"[{names[place][1:-1]}]"
    return names


def as_numeric(state: State, values: Any) -> Array:
    """Give numbers as they are, and a factor's codes from 1."""
    made = factor(values)
    column = made.column
    if not state:
        is_factor = isinstance(values, Categories) or column.declared is not None
        levels = made.levels or column.declared or (column.levels() if is_factor else None)
        numbered = levels is not None and not any(isinstance(level, str) for level in levels)
        if numbered and levels != list(range(1, len(made.all_levels) + 1)):
            raise DataError(
                f"as.numeric() of the factor {column.name!r} would be its codes in R, and not its "
                "values. Convert the column first, to whichever you mean."
            )
        state["levels"] = levels
    return (
        column.numbers() if state["levels"] is None else ranks(column.values, state["levels"]) + 1
    )


def ranks(values: Any, levels: list[Any]) -> Array:
    """Give each value's place among `levels`, and NaN where it is missing."""
    codes, found = pd.factorize(pd.Series(values))
    place = {level: float(number) for number, level in enumerate(levels)}
    if unknown := [label for label in map(plain_label, found) if label not in place]:
        raise DataError(
            f"{listing(unknown)} is not among the levels {listing(levels, 10)}. Recode it."
        )
    return np.array([*(place[plain_label(value)] for value in found), np.nan])[codes]
