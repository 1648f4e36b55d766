"""The functions that a formula may call by name."""

from collections.abc import Callable, Hashable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ivotr.core.arrays import Array
from ivotr.formulas import factors
from ivotr.formulas.fitted import FITTED
from ivotr.formulas.limits import LONGEST_LIST


def truth(value: Any) -> Array:
    """Read a condition, or numbers as R does, as 1, 0 and NaN for missing."""
    values = np.asarray(value)
    if values.dtype.kind not in "fiub":
        raise TypeError("a condition is needed here, and not text")
    return np.where(np.isnan(values), np.nan, values != 0)


def logical(values: Array) -> Array:
    """Turn 1, 0 and NaN into booleans, where none is missing."""
    return values if np.isnan(values).any() else values.astype(bool)


def _ifelse(test: Any, yes: Any, no: Any) -> Array:
    test, sides = truth(test), [np.asarray(side) for side in (yes, no)]
    if any(side.dtype.kind in "UO" for side in sides):  # Else NumPy would write NaN as text.
        sides = [side.astype(object) for side in sides]
    chosen = np.where(test == 1, *sides)
    if not np.isnan(test).any():
        return chosen
    return pd.Series(chosen).mask(np.isnan(test)).to_numpy()


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return np.log(x)
    by_base: dict[Hashable, np.ufunc] = {2: np.log2, 10: np.log10}
    exact = by_base.get(base) if isinstance(base, Hashable) else None
    return exact(x) if exact else np.log(x) / np.log(base)


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    return lambda *parts, na_rm=False: reduce(lenient if na_rm else strict, parts)


def _seq(first: float, last: float, by: float | None = None) -> list[float]:
    step = (1 if last >= first else -1) if by is None else by
    count = np.floor((last - first) / step + 1e-10) + 1
    if not 0 < count <= LONGEST_LIST:
        raise ValueError(f"a sequence must have from 1 to {LONGEST_LIST:,} values")
    return [float(f"{first + k * step:.15g}") for k in range(int(count))]


def _range(*ends: int) -> range:
    if len(range(*ends)) > LONGEST_LIST:
        raise ValueError(f"a range may have at most {LONGEST_LIST:,} values")
    return range(*ends)


def _combine(*items: Any) -> list[Any]:
    return [part for item in items for part in (item if isinstance(item, list) else [item])]


_ELEMENTWISE = [
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
    *("sin", "cos", "tanh", "arcsinh", "floor", "ceil", "round"),
    *("minimum", "maximum", "clip", "where"),
]
# These take a state first, and these take columns whole, with their declared levels.
STATEFUL = {
    **FITTED,
    "cut": factors.cut,
    "relevel": factors.relevel,
    "as.numeric": factors.as_numeric,
}
CATEGORY_MAKERS = ("C", "factor", "as.factor", "ordered", "relevel", "interaction", "as.numeric")
# An expression with one of these may have a value where a column has none.
FILLERS = {"ifelse", "where", "is.na", "isna", "notna", "isnull", "notnull", "isnan", "fillna"}
FILLERS |= {"nan_to_num", "fmin", "fmax", "combine_first", "mask", "na_rm", "replace", "fill_value"}
_CALLABLE: dict[str, Any] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert")},
    **dict.fromkeys(("C", "factor", "as.factor"), factors.factor),
    **dict.fromkeys(("ifelse", "where"), _ifelse),
    **STATEFUL,
    "ordered": factors.ordered,
    "interaction": factors.interaction,
    "I": lambda values: values,
    "c": _combine,
    "seq": _seq,
    "log": _log,
    "asinh": np.arcsinh,
    "ceiling": np.ceil,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "is.na": pd.isna,
}
CONSTANTS = {"TRUE": True, "FALSE": False, "NA": np.nan, "Inf": np.inf, "pi": np.pi}
FUNCTIONS = {**_CALLABLE, **CONSTANTS, "np": np, "contr": TRANSFORMS["contr"]}
BUILTINS: dict[str, Any] = {
    each.__name__: each for each in (int, float, str, bool, list, len, min, max, sum)
}
BUILTINS |= {"range": _range, "pow": np.float_power}
# All that a saved rule may call. Each gives a row's value from that row and stored state alone.
STORABLE = frozenset(
    [
        *_CALLABLE,
        *(f"np.{name}" for name in (*_ELEMENTWISE, "pi", "inf", "nan", "isnan")),
        *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    ]
)
STORABLE_METHODS = ("fillna", "isna", "notna")
