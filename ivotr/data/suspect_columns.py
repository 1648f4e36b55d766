"""Find columns that can be analysed, but probably do not hold what they seem to."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import astuple

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.data.plan import Plan
from ivotr.errors import DataError, listing
from ivotr.formulas.expressions import Expression
from ivotr.frames.columns import Column
from ivotr.frames.grouping import MOST_NUMBERS
from ivotr.frames.labels import as_written
from ivotr.frames.missing_marks import CODES, codes_apart

FEWEST_CODED = 3  # Rows. One or two at 8 or 9 may be the tail of a small count.
# The share of rows with an outcome of their own. Where two cells have the same values, it is 1/2.
NEARLY_ALL = 0.75
ROUNDING = 0.01  # What single precision, as in Stata, can leave in a total of up to 100,000.

NUMBER_AS_FACTOR = NoteKind(
    "number-as-factor",
    "{column!r} is a categorical with the levels {levels:listing}, and is "
    "taken as a factor. pandas reads a Stata or SPSS number so if it has a value label. If it is a "
    "number, read the file with convert_categoricals=False, and set any code for a missing value "
    "to NaN. If not, write C({column:written}).",
)
MISSING_CODE = NoteKind(
    "missing-code",
    "{column!r} is {codes:listing} in {rows:rows}, far from its other values, "
    "and that is analysed as a number. If it is a code for a missing value, the figures are wrong: "
    "set it to NaN. If it is real, write I({column:written}).",
)
CELL_MEANS = NoteKind(
    "cell-means",
    "{column!r} seems to hold the mean of each row's people, but counts= takes "
    "them all to have that very value. If so, the standard errors are far too small. Use the "
    "people's own rows, or group by the outcome too: a binary outcome needs a row for each cell's "
    "ones, and another for its zeros.",
)


def numbers_as_factors(plan: Plan, columns: Mapping[str, Column]) -> Iterator[Note]:
    """Find categoricals that may be numbers with a value label, and enter a model as factors.

    With a few whole numbers a factor is still a sound model, so that is a warning. With more, or
    with fractions, it is refused.
    """
    variables = [*plan.covariates, *plan.roles.get("instrument", [])]
    for name in dict.fromkeys(n for v in variables if _keeps_levels(v) for n in v.names()[0]):
        column = columns.get(name)
        if column is None or not column.may_be_number or len(levels := column.levels()) <= 2:
            continue
        if column.kind == "number" and (
            len(levels) > MOST_NUMBERS or any(level % 1 for level in levels)
        ):
            raise DataError(
                f"Column {name!r} is a categorical whose {len(levels):,} levels are all numbers: "
                f"{listing(levels, 3)}. pandas reads a Stata or SPSS number so if it has a value "
                "label, even at a missing code alone. If it is a number, convert it with "
                f".astype(float). If it holds categories, write C({as_written(name)})."
            )
        yield NUMBER_AS_FACTOR(column=name, levels=levels)


def _keeps_levels(variable: Expression) -> bool:
    """Say whether a categorical stays a factor here without the user's asking for one."""
    node = variable.tree
    while True:
        match node:
            case ast.Call(ast.Name("I"), [inner]) | ast.Call(ast.Attribute(inner, "fillna")):
                node = inner
            case _:
                return isinstance(node, ast.Name)


def missing_codes(plan: Plan, columns: Mapping[str, Column]) -> Iterator[Note]:
    """Find a code such as 999 or -9 in a plain column that is analysed as a number."""
    variables = [*plan.roles["outcome"], *plan.roles.get("treatment", []), *plan.covariates]
    for name in dict.fromkeys(variable.text for variable in variables if variable.is_column):
        column = columns[name]
        if column.kind != "number" or column.declared is not None:
            continue
        span = column.span
        ends = (column.values.min(), column.values.max()) if column.missing.any() else astuple(span)
        if not set(map(abs, ends)) & set(CODES):
            continue
        values = column.numbers()
        codes = codes_apart(np.unique(values[~column.missing]))
        coded = np.isin(values, codes)
        rows = int(coded.sum() if column.counts is None else column.counts[coded].sum())
        if rows >= FEWEST_CODED:
            yield MISSING_CODE(column=name, codes=codes, rows=rows)


def cell_means(
    plan: Plan, columns: Mapping[str, Column], y: Array, counts: Array
) -> Iterator[Note]:
    """Find an outcome that was averaged within cells, as by Stata's ``collapse``, under counts=.

    `y` is the outcome as computed. The columns that it is made from are judged too.
    """
    shared = counts > 1
    if counts[shared].sum() <= counts.sum() / 2:
        return
    sources = plan.uses["outcome"]
    keys = pd.DataFrame({n: each.values for n, each in columns.items() if n not in sources})
    one_row_a_cell = not keys.duplicated().any()
    candidates = {n: columns[n].numbers() for n in sources if columns[n].kind == "number"}
    for name, values in (candidates | {plan.roles["outcome"][0].text: y}).items():
        distinct = len(np.unique(values[shared]))
        # People who share an outcome within cells would share it between cells too.
        seldom_shared = distinct > NEARLY_ALL * shared.sum()
        if distinct > 2 and (one_row_a_cell or seldom_shared or _are_shares(values, counts)):
            yield CELL_MEANS(column=name)
            return


def _are_shares(values: Array, counts: Array) -> bool:
    """Say whether fractions become whole totals when multiplied by their own rows' counts."""

    def whole(totals: Array) -> bool:
        return bool((np.abs(totals - np.round(totals)) < ROUNDING).all())

    return whole(values * counts) and not whole(values * np.gcd.reduce(counts))
