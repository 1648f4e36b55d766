"""Find what expressions refer to: columns of the frame, or the caller's functions and constants."""

import builtins
import copy
import importlib
import math
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sized
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ivotr.errors import DataError, FormulaError, caller, count
from ivotr.formulas.expressions import Expression
from ivotr.formulas.transforms import CATEGORY_MAKERS, FUNCTIONS, Categories
from ivotr.frames.columns import Column, as_covariate, tidy
from ivotr.frames.table import Table

_BUILTINS = ("int", "float", "str", "bool", "list", "range", "len", "min", "max", "sum", "pow")


class Scope(dict[str, Any]):
    """The caller's objects that a formula uses, as they were at the time of fitting."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        return _restore_scope, ({k: v for k, v in self.items() if k not in modules}, modules)


def _restore_scope(objects: dict[str, Any], modules: dict[str, str]) -> Scope:
    return Scope(objects, **{name: importlib.import_module(m) for name, m in modules.items()})


def caller_namespace() -> Mapping[str, Any]:
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def resolve(
    expressions: Iterable[Expression], table: Table, namespace: Mapping[str, Any]
) -> tuple[list[str], Scope]:
    """List the columns that the expressions use, and capture the caller's objects."""
    columns: dict[str, None] = {}
    scope = Scope()
    for expression in expressions:
        values, called = expression.names()
        used = [name for name in values if name in table.names]
        if not used:
            unknown = [name for name in values if name not in FUNCTIONS] or values
            if unknown:
                raise table.unknown(unknown[0])
            raise FormulaError(f"{expression.text!r} uses no column of the data. Name one.")
        columns.update(dict.fromkeys(used))
        for name in (*called, *(name for name in values if name not in used)):
            own = namespace.get(name)
            if name in namespace and _usable(name, own, name in called, len(table)):
                scope[name] = (
                    own if callable(own) or isinstance(own, ModuleType) else copy.copy(own)
                )
            elif name in FUNCTIONS or (name in _BUILTINS and hasattr(builtins, name)):
                continue
            elif name in called:
                raise FormulaError(
                    f"{expression.text!r} calls {name}(), which is not defined. Define or import "
                    "it before the call, or compute the variable as a column."
                )
            else:
                raise table.unknown(name)
    return list(columns), scope


def _usable(name: str, value: Any, called: bool, rows: int) -> bool:
    if name in (*CATEGORY_MAKERS, "I") or value is FUNCTIONS.get(name, NotImplemented):
        return False
    if called:
        # `from math import log` is meant for single numbers, not for this column.
        return callable(value) and not (name in FUNCTIONS and value is getattr(math, name, None))
    # One value per row would stand in for a column, and be misaligned on new rows.
    if (
        isinstance(value, Sized)
        and not isinstance(value, str | dict)
        and getattr(value, "ndim", 1) > 0
    ):
        return len(value) != rows and not isinstance(value, pd.DataFrame)
    return True


def judged(expressions: Iterable[Expression], columns: Mapping[str, Column]) -> dict[str, Column]:
    """Pick the columns that the expressions use, and settle what their text means."""
    result: dict[str, Column] = {}
    for expression in expressions:
        labels = expression.text_uses()
        for name in expression.names()[0]:
            if name in columns and name not in labels:
                result[name] = as_covariate(columns[name])
            elif name in columns:
                result.setdefault(name, columns[name])
    return result


def single_variable(expression: Expression, columns: Mapping[str, Column], scope: Scope) -> Column:
    """Compute an outcome, treatment, instrument or regime: one value for each row."""
    if expression.is_column:
        return columns[expression.text]
    used = judged([expression], columns)
    values = expression.evaluate(used, scope, [], replay=False)
    values = values.column.values if isinstance(values, Categories) else values
    rows = len(next(iter(used.values())).values)
    if isinstance(values, dict) or np.shape(values) != (rows,):
        raise FormulaError(f"{expression.text!r} must give one value for each row. Rewrite it.")
    column = tidy(values, expression.text)
    if column.missing.any():
        raise DataError(
            f"{expression.text!r} is undefined in {count(int(column.missing.sum()))}. Change the "
            "expression, or drop those rows from the data."
        )
    return column
