"""The functions that a formula may call by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, stateful_transform

from ivotr.errors import FormulaError
from ivotr.frames.columns import Column, plain_label, tidy

MAX_COLUMNS = 2_000


@dataclass(frozen=True, eq=False)
class Categories:
    """Values marked as categorical, with the user's contrasts and order of levels if given."""

    column: Column
    contrasts: Any = None
    levels: list[Any] | None = None


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categories:
    column = values if isinstance(values, Column) else tidy(values, "C(...)")
    return Categories(column, contrasts, None if levels is None else [*map(plain_label, levels)])


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # As in R, a new row beyond the range seen in fitting extends the spline.
    return TRANSFORMS["bs"](x, *args, _state=_state, **{"extrapolation": "extend", **options})


def too_wide(cause: str, columns: float) -> FormulaError:
    size = f"{columns:,.0f}" if columns < 1e15 else "far too many"
    return FormulaError(
        f"{cause} would make {size} model columns, over the limit of {MAX_COLUMNS:,}. Leave out "
        "identifiers (pass groups as cluster=), merge rare levels, or use fewer terms."
    )


def check_width(name: str, args: Sequence[Any], keywords: dict[str, Any]) -> None:
    """Refuse a huge degree before the transform allocates its columns."""
    if name in ("poly", "bs", "cr", "cs", "cc"):
        for size in (*args[1:2], *args[3:4], keywords.get("df"), keywords.get("degree")):
            if isinstance(size, int | float | np.number) and size > MAX_COLUMNS:
                raise too_wide(f"{name}() of size {size}", float(size))


_ELEMENTWISE = [
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "sign"),
    *("sin", "cos", "tanh", "arcsinh", "floor", "ceil", "round"),
    *("minimum", "maximum", "clip", "where"),
]
_STATEFUL = ["center", "scale", "standardize", "poly", "cr", "cs", "cc"]
CATEGORY_MAKERS = ("C", "factor")
_CALLABLE: dict[str, Any] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE},
    **{name: TRANSFORMS[name] for name in ("I", *_STATEFUL, "Treatment", "Sum", "Helmert")},
    **dict.fromkeys(CATEGORY_MAKERS, _categories),
    "bs": _spline,
    "ifelse": np.where,
    "c": lambda *items: list(items),
}
FUNCTIONS = {**_CALLABLE, "np": np, "contr": TRANSFORMS["contr"], "TRUE": True, "FALSE": False}
# All that a saved rule may call. Each gives a row's value from that row and stored state alone.
STORABLE = frozenset(
    [
        *_CALLABLE,
        *(f"np.{name}" for name in (*_ELEMENTWISE, "pi")),
        *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    ]
)
