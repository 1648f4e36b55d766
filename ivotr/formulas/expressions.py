"""Evaluate one expression of a formula, such as ``log(inc)`` or ``age > 30 & educ < 12``.

Walking the syntax tree, in place of `eval`, gives R's meaning to ``^ & | !``, gives each
stateful transform a state of its own, and lets a saved rule be held to a list of functions.
"""

import ast
import builtins
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ivotr.errors import DataError, FormulaError, IvotrError, listing
from ivotr.formulas.transforms import CATEGORY_MAKERS, FUNCTIONS, STORABLE, check_width
from ivotr.frames.columns import Column, refuse_unclear_labels

QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`)""")
_R_OPERATORS = {
    r"\^": "**",
    r"&&?": " and ",
    r"\|\|?": " or ",
    r"~|!(?!=)": " not ",
    "%in%": " in ",
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda values, among: pd.Series(values).isin(among),
    ast.NotIn: lambda values, among: ~pd.Series(values).isin(among),
}


@dataclass(frozen=True)
class Expression:
    """A column's name, or code that computes a variable from columns."""

    text: str
    is_column: bool = False

    @cached_property
    def tree(self) -> ast.expr:
        if self.is_column:
            return ast.Name(self.text)
        pieces, quoted = QUOTED.split(self.text), {}
        for number, piece in enumerate(pieces):
            if number % 2 == 0:
                for pattern, python in _R_OPERATORS.items():
                    pieces[number] = re.sub(pattern, python, pieces[number])
            elif piece.startswith("`"):
                quoted[f"_quoted_{number}_"] = piece[1:-1]
                pieces[number] = f" _quoted_{number}_ "
        try:
            tree = ast.parse("".join(pieces).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(
                f"Cannot read {self.text!r} as an expression. Write it as Python, with == for "
                "equality, and put names with spaces or dots in backticks."
            ) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
        return tree

    def names(self) -> tuple[list[str], list[str]]:
        """List the names used as values, and those called as functions."""
        nodes = list(ast.walk(self.tree))
        called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
        values = [n.id for n in nodes if isinstance(n, ast.Name) and n not in called]
        return list(dict.fromkeys(values)), list(dict.fromkeys(node.id for node in called))

    def text_uses(self) -> set[str]:
        """Name the columns that are used as labels here, and so may hold any text."""
        found: list[ast.expr] = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and _dotted(node.func) in CATEGORY_MAKERS:
                found += node.args[:1]
            elif isinstance(node, ast.Attribute) and node.attr in ("str", "isin", "map", "astype"):
                found.append(node.value)
        return {node.id for node in found if isinstance(node, ast.Name)} | self.label_tests()

    def label_tests(self) -> set[str]:
        """Name the columns that are compared with text, as in ``region == "west"``."""
        found = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Compare):
                values = (getattr(part, "value", None) for part in ast.walk(node))
                if any(isinstance(value, str) for value in values):
                    found |= {
                        s.id for s in (node.left, *node.comparators) if isinstance(s, ast.Name)
                    }
        return found

    def unstorable(self) -> list[str]:
        """Name each function or construct here that is not on the list for saved rules."""
        refused = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call | ast.Attribute):
                name = _dotted(node.func if isinstance(node, ast.Call) else node)
                if name not in STORABLE:
                    refused.append(name)
            elif isinstance(node, ast.expr) and type(node) not in _Evaluator.PLAIN_NODES:
                refused.append(ast.unparse(node))
        return list(dict.fromkeys(refused))

    def evaluate(
        self,
        columns: Mapping[str, Column],
        scope: Mapping[str, Any],
        states: list[dict[str, Any]],
        replay: bool,
    ) -> Any:
        """Compute the values. Transforms add to `states`, or on `replay` read from it."""
        try:
            with np.errstate(all="ignore"):  # Undefined results are refused later, by name.
                return _Evaluator(columns, scope, states, replay).visit(self.tree)
        except IvotrError:
            raise
        except Exception as error:
            kinds = ", ".join(
                f"{name}: {columns[name].kind}" for name in self.names()[0] if name in columns
            )
            raise FormulaError(
                f"Cannot compute {self.text!r} ({type(error).__name__}: {error}). Check its "
                f"arguments and the kinds of its columns ({kinds})."
            ) from error


def _dotted(node: ast.expr) -> str:
    return node.id if isinstance(node, ast.Name) else ast.unparse(node)


def _number(value: Any) -> Any:
    """Cast booleans to floats: NumPy would add them as a logical or."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return value.astype(float) if kind == "b" else value


def _truth(value: Any) -> Any:
    values = np.asarray(value)
    if not np.isin(values, (0, 1)).all():
        raise TypeError("&, | and ! need conditions or 0/1 values")
    return values.astype(bool)


class _Evaluator:
    PLAIN_NODES = (
        *(ast.Constant, ast.Name, ast.List, ast.Tuple),
        *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare),
    )

    def __init__(
        self,
        columns: Mapping[str, Column],
        scope: Mapping[str, Any],
        states: list[dict[str, Any]],
        replay: bool,
    ) -> None:
        self.columns, self.scope, self.states, self.replay = columns, scope, states, replay
        self.used_states = 0

    def visit(self, node: ast.expr, dates: bool = False) -> Any:
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name in self.columns:
                return self.column(self.columns[name], dates)
            case ast.Name(name):
                return self.named(name)
            case ast.List(items) | ast.Tuple(items):
                return [self.visit(item) for item in items]
            case ast.Dict(keys, values) if all(keys):
                return {self.visit(k): self.visit(v) for k, v in zip(keys, values) if k}
            case ast.Attribute(owner, attribute):
                return getattr(self.visit(owner, dates=True), attribute)
            case ast.Subscript(owner, key):
                return self.visit(owner)[self.visit(key)]
            case ast.Slice(lower, upper, step):
                return slice(*(part and self.visit(part) for part in (lower, upper, step)))
            case ast.UnaryOp(ast.Not(), operand):
                return ~_truth(self.visit(operand))
            case ast.UnaryOp(sign, operand):
                return _number(self.visit(operand)) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](_number(self.visit(left)), _number(self.visit(right)))
            case ast.BoolOp(op, parts):
                combine = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return reduce(combine, (_truth(self.visit(part)) for part in parts))
            case ast.Compare(first, ops, rest) if all(type(op) in _COMPARISONS for op in ops):
                return reduce(operator.and_, map(self.compare, [first, *rest], ops, rest))
            case ast.Call():
                return self.call(node)
        raise FormulaError(
            f"{ast.unparse(node)!r} is not supported in a formula. Compute it as a column first."
        )

    def column(self, column: Column, dates: bool) -> pd.Series:
        if column.kind == "date" and not dates:
            return pd.Series(column.numbers())
        values = column.values
        return values.astype(bool) if values.dtype == "boolean" else values.copy()

    def named(self, name: str) -> Any:
        for source in (self.scope, FUNCTIONS):
            if name in source:
                return source[name]
        return getattr(builtins, name)

    def compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        values, other = self.visit(left, dates=True), self.visit(right, dates=True)
        for side, opposite in ((left, other), (right, values)):
            if isinstance(side, ast.Name) and side.id in self.columns and not self.replay:
                _check_comparable(self.columns[side.id], opposite)
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            if not isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                raise TypeError("labels have no size; list them, as in x in ['a', 'b']")
            values = values.astype(object)  # Two categoricals compare only if their levels match.
        return _COMPARISONS[type(op)](values, other)

    def call(self, node: ast.Call) -> Any:
        name = _dotted(node.func)
        function = self.named(name) if isinstance(node.func, ast.Name) else self.visit(node.func)
        args = [self.visit(argument) for argument in node.args]
        keywords = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        first = node.args[0] if node.args else None
        if name in CATEGORY_MAKERS and isinstance(first, ast.Name) and first.id in self.columns:
            args[0] = self.columns[first.id]  # Keeps the declared order of the levels.
        if getattr(function, "__is_stateful_transform__", False):
            check_width(name, args, keywords)
            args[0] = _number(args[0])
            keywords["_state"] = self.next_state(name)
        return function(*args, **keywords)

    def next_state(self, name: str) -> dict[str, Any]:
        self.used_states += 1
        if not self.replay:
            self.states.append({})
            return self.states[-1]
        if self.used_states > len(self.states):
            raise DataError(f"The rule holds no fitted state for {name}(). Fit it again.")
        return dict(self.states[self.used_states - 1])


def _check_comparable(column: Column, other: Any) -> None:
    """Refuse a comparison that is false in every row only because of a slip in a label."""
    for value in other if isinstance(other, list) else [other]:
        if column.kind == "text" and np.isscalar(value):
            if value not in column.values.cat.categories and value not in (column.declared or ()):
                raise DataError(
                    f"Column {column.name!r} has no level {value!r} in the rows used. Its levels "
                    f"are {listing(column.levels(), 10)}."
                )
            if column.declared is None:
                refuse_unclear_labels(column, "make it a categorical", wanted=value)
        elif column.kind in ("number", "numbers as text") and isinstance(value, str):
            raise DataError(
                f"Column {column.name!r} holds numbers but is compared with the text {value!r}. "
                "Remove the quotes."
            )
