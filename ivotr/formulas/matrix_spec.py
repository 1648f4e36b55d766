"""Build a model matrix from terms, and rebuild exactly the same columns for new rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.computed import columns_of, side_by_side
from ivotr.errors import DataError, FormulaError, count, listing
from ivotr.formulas.encoding import Variable, encode, with_levels
from ivotr.formulas.expressions import Expression
from ivotr.formulas.factors import Categories
from ivotr.formulas.filling import Fills, choose_fills, filled, flag_of, flags_for
from ivotr.formulas.fitted import State
from ivotr.formulas.limits import MAX_COLUMNS, SMALL_LEVEL, term_widths, too_wide
from ivotr.formulas.syntax import Term
from ivotr.formulas.variables import Scope, evaluated, gaps, judged
from ivotr.frames.columns import Column, check_finite
from ivotr.frames.table import Table


@dataclass(frozen=True, eq=False)
class MatrixSpec:
    """All that is needed to turn a table into the model columns `names`.

    `inputs` maps each column used to its kind. `states` and `levels` are keyed by the text of a
    variable; `levels` also holds, under its name in backticks, a column's labels that are tested in
    a comparison. With `whole_factors`, a lone factor is one column of level codes, as trees need.
    `traits` has each column's declared levels, their being ordered, and its time zone.
    `unrepeatable` names the variables whose value in a row depends on the other rows. `sources`
    has, for each model column, the columns of the data that it is made from. `fills` stand in for
    missing values, if those are kept.
    """

    terms: tuple[Term, ...]
    inputs: dict[str, str]
    states: dict[str, list[State]]
    levels: dict[str, list[Any]]
    scope: Scope
    whole_factors: bool
    names: tuple[str, ...] = ()
    traits: dict[str, dict[str, Any]] = field(default_factory=dict)
    unrepeatable: tuple[str, ...] = ()
    sources: tuple[frozenset[str], ...] = ()
    fills: Fills = field(default_factory=dict)

    @property
    def variables(self) -> list[Expression]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def flagged(self) -> dict[str, Any]:
        """The fill of each column that had gaps in fitting."""
        fills = {name: value for each in self.fills.values() for name, value in each.items()}
        return {name: value for name, value in fills.items() if flag_of(name) in self.variables}

    @property
    def wording(self) -> list[str]:
        """Every name and label that the user could meet in a report."""
        labels = [str(label) for levels in self.levels.values() for label in levels]
        return [*self.inputs, *(variable.text for variable in self.variables), *self.names, *labels]

    def apply(self, table: Table) -> tuple[Array, Array]:
        """Give the model matrix of the complete rows, and the mask of those rows."""
        self.check_repeatable()
        if any(variable.legacy for variable in self.variables):
            table = table.as_in_version_one()
        columns = table.columns(self.inputs)
        complete = np.ones(len(table), dtype=bool)
        unfilled = [variable for variable in self.variables if variable.text not in self.fills]
        for gap in gaps([v for v in unfilled if not v.fills], columns, self.scope).values():
            complete &= ~gap
        if complete.any():
            columns = {name: self.as_fitted(each.take(complete)) for name, each in columns.items()}
            defined = np.ones(int(complete.sum()), dtype=bool)
            for gap in gaps(unfilled, columns, self.scope, self.states).values():
                defined &= ~gap
            columns = {name: column.take(defined) for name, column in columns.items()}
            complete[complete] = defined
        if not complete.any():
            return np.empty((0, len(self.names))), complete
        values = {variable: self.compute(variable, columns, True) for variable in self.variables}
        matrix, made = encode(
            self.terms, values, self.levels, int(complete.sum()), self.whole_factors
        )
        if (names := tuple(made)) != self.names:
            if not set(self.names) <= set(names):
                raise DataError(
                    f"The new rows give the model columns {listing(names)}, but the fit had "
                    f"{listing(self.names)}. Give the columns the types they had in fitting."
                )
            matrix = matrix[:, [names.index(name) for name in self.names]]
        return np.asarray(matrix), complete

    def check_repeatable(self) -> None:
        if self.unrepeatable:
            raise FormulaError(
                f"{self.unrepeatable[0]!r} depends on the other rows of the frame, so it cannot be "
                "repeated on new rows. Use center(), scale() or a fixed number in its place."
            )

    def as_fitted(self, column: Column) -> Column:
        fitted, traits = self.inputs[column.name], self.traits.get(column.name, {})
        if column.missing.all():
            column = column.as_empty(fitted)
        if fitted == "numbers as text" and column.kind != "date":
            return Column(column.name, pd.Series(column.numbers()), fitted)
        if fitted == "number" and column.partly_labelled:
            column = Column(column.name, pd.Series(column.numbers()), fitted)
        if column.kind != fitted:
            labelled = column.declared is not None or "declared" in traits
            option = "convert_categoricals" if labelled else "convert_dates"
            reading = f" If it is from a Stata or SPSS file, read it with the same {option}=."
            raise DataError(
                f"Column {column.name!r} was of kind {fitted!r} in fitting, but is now "
                f"{column.kind!r}, with values such as {listing(column.levels()[:3])}. Convert it."
                + (reading if labelled or "date" in (fitted, column.kind) else "")
            )
        if (labels := self.levels.get(f"`{column.name}`")) is not None:
            labels = list(dict.fromkeys([*labels, *map(str, traits.get("declared") or ())]))
            column = replace(column, values=pd.Series(with_levels(column, labels, column.name)))
        column = replace(
            column, declared=traits.get("declared"), ordered=traits.get("ordered", False)
        )
        return column.in_zone(traits.get("zone")) if fitted == "date" else column

    def compute(
        self, variable: Expression, columns: Mapping[str, Column], replay: bool
    ) -> Variable:
        text = variable.text
        if own := self.fills.get(text):
            columns = {name: filled(columns[name], value) for name, value in own.items()}
        if variable.is_column:
            value: Any = columns[text]
        else:
            states = self.states.get(text, []) if replay else self.states.setdefault(text, [])
            value = evaluated(variable, columns, self.scope, states, replay or bool(states))
        if isinstance(value, Column):
            declared = text in self.levels if replay else value.declared is not None
            if not declared and value.kind != "text":
                return value.finite_numbers(text)
            value = Categories(value)
        if not isinstance(value, Categories):
            for part in value.values() if isinstance(value, dict) else [value]:
                check_finite(part, text)
        elif value.column.missing.any():
            raise DataError(
                f"{text!r} is undefined in {count(int(value.column.missing.sum()))}. Give every "
                "row a category."
            )
        return value

    def repeats(self, variable: Expression, value: Variable, columns: Mapping[str, Column]) -> bool:
        """Check that a few rows, taken alone, get the values they had among all rows."""
        if not variable.unstorable() and not self.scope.keys() & set(variable.names()[1]):
            return True
        full = _comparable(value)
        order = pd.factorize(full[:, 0], sort=not isinstance(value, Categories))[0]
        lacking = [
            np.flatnonzero(columns[n].missing)[:1] for n in variable.names()[0] if n in columns
        ]
        trials: list[Any] = [
            [order.argmin()],
            [order.argmax()],
            np.arange(min(50, len(full) // 2)),
            *lacking,
        ]
        for rows in filter(len, trials):
            keep = np.zeros(len(full), dtype=bool)
            keep[rows] = True
            try:
                few = {name: column.take(keep) for name, column in columns.items()}
                alone, together = _comparable(self.compute(variable, few, True)), full[keep]
            except (DataError, FormulaError):
                return False
            exact = alone.dtype == object or together.dtype == object
            if alone.shape != together.shape or not (
                (alone == together).all() if exact else np.allclose(alone, together, 1e-9, 0)
            ):
                return False
        return True


@dataclass(frozen=True)
class FittedTransforms:
    """What formulas learned from their rows: each variable's `states`, and columns' `fills`."""

    states: dict[str, list[State]] = field(default_factory=dict)
    fills: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, matrix_specs: Sequence[MatrixSpec]) -> FittedTransforms:
        states = {k: v for each in matrix_specs for k, v in each.states.items() if any(v)}
        return cls(states, {k: v for each in matrix_specs for k, v in each.flagged.items()})


class Draft:
    """A matrix specification whose size has been checked, and whose wide columns are not yet made.

    With `keep`, missing values are filled, and their flags join the terms. Knots, scalings and
    fills that are `frozen` are not learned again.
    """

    def __init__(
        self,
        terms: tuple[Term, ...],
        columns: Mapping[str, Column],
        scope: Scope,
        rows: int,
        keep: bool = False,
        frozen: FittedTransforms | None = None,
    ) -> None:
        frozen = frozen or FittedTransforms()
        variables = list(dict.fromkeys(variable for term in terms for variable in term))
        self.columns, self.rows = judged(variables, columns), rows
        fills = choose_fills(variables, self.columns, scope) if keep else {}
        fills = {k: {n: frozen.fills.get(n, v) for n, v in own.items()} for k, own in fills.items()}
        states = {v.text: frozen.states[v.text] for v in variables if v.text in frozen.states}
        flags = [flag for flag in flags_for(fills, self.columns) if flag not in variables]
        terms, variables = (*terms, *((flag,) for flag in flags)), variables + flags
        used = {name for variable in variables for names in variable.names() for name in names}
        scope = Scope({name: value for name, value in scope.items() if name in used})
        inputs = {name: column.kind for name, column in self.columns.items()}
        traits = {name: column.traits for name, column in self.columns.items() if column.traits}
        self.matrix_spec = MatrixSpec(
            terms, inputs, states, {}, scope, False, traits=traits, fills=fills
        )
        self.values: dict[Expression, Variable] = {}
        sizes = {}
        for variable in variables:
            if (size := variable.width(self.columns, scope)) is None:
                value = self.values[variable] = self.matrix_spec.compute(
                    variable, self.columns, False
                )
                if isinstance(value, Categories):
                    size = len(value.levels or ()) or value.column.values.nunique()
                else:
                    size = len(value) if isinstance(value, dict) else 1
            sizes[variable] = size
        self.factors = {v for v, value in self.values.items() if isinstance(value, Categories)}
        self.widths = dict(zip(terms, term_widths(terms, sizes, self.factors)))
        self._check_size()

    @property
    def whole_width(self) -> int:
        """The number of columns when a lone factor is one."""
        lone = {(variable,) for variable in self.factors}
        return int(sum(1 if term in lone else width for term, width in self.widths.items()))

    def _check_size(self) -> None:
        total, widest = (
            sum(self.widths.values()),
            max(self.widths, key=self.widths.__getitem__, default=()),
        )
        cause = f"{':'.join(variable.text for variable in widest)!r}"
        if total > MAX_COLUMNS:
            raise too_wide(f"The formula, whose widest term is {cause},", total)
        if total + 1 >= self.rows:
            where = f" (the widest term is {cause})" if widest else ""
            raise DataError(
                f"There are {count(self.rows)} for {count(int(total) + 1, 'parameter')} in each "
                f"model{where}. Use more rows or fewer terms."
            )
        # So many small levels would separate the models, which then take minutes to be useless.
        levels = int(self.widths.get(widest, 0)) + 1
        people = max([self.rows, *(column.people for column in self.columns.values())])
        if (
            levels > MAX_COLUMNS / 4
            and set(widest) <= self.factors
            and people < SMALL_LEVEL * levels
        ):
            raise DataError(
                f"{cause} has {levels:,} levels of about {count(round(people / levels))} each, too "
                "few for a term of their own. If the instrument was assigned within them, take it "
                "out of the formula and pass it as strata=. Otherwise merge levels."
            )

    def build(self, whole_factors: bool = False) -> tuple[MatrixSpec, Array]:
        """Learn the levels and transforms, and give the model matrix."""
        matrix_spec, columns = self.matrix_spec, self.columns
        for variable in matrix_spec.variables:
            if variable not in self.values:
                self.values[variable] = matrix_spec.compute(variable, columns, False)
        values = {variable: self.values[variable] for variable in matrix_spec.variables}
        for variable, value in values.items():
            if isinstance(value, Categories):
                matrix_spec.levels[variable.text] = value.all_levels
        for name in sorted({name for variable in values for name in variable.label_tests()}):
            if matrix_spec.inputs.get(name) == "text":
                matrix_spec.levels[f"`{name}`"] = columns[name].levels()
        matrix, made_from = encode(
            matrix_spec.terms, values, matrix_spec.levels, self.rows, whole_factors
        )
        # A flag is a covariate of its own, so that the column it flags can still get a spline.
        reads = {v: [name for name in v.names()[0] if name in columns] for v in values}
        reads |= {flag: [flag.text] for flag in map(flag_of, matrix_spec.flagged)}
        sources = tuple(frozenset(n for v in made for n in reads[v]) for made in made_from.values())
        odd = tuple(
            v.text for v, value in values.items() if not matrix_spec.repeats(v, value, columns)
        )
        found = {"names": tuple(made_from), "unrepeatable": odd, "sources": sources}
        return replace(matrix_spec, whole_factors=whole_factors, **found), matrix  # type: ignore[arg-type]


def keep_columns(
    matrix_spec: MatrixSpec, matrix: Array, kept: list[int]
) -> tuple[MatrixSpec, Array]:
    if len(kept) == len(matrix_spec.names):
        return matrix_spec, matrix
    names = tuple(matrix_spec.names[number] for number in kept)
    sources, columns = tuple(matrix_spec.sources[number] for number in kept), columns_of(matrix)
    return replace(matrix_spec, names=names, sources=sources), side_by_side(
        [columns[k] for k in kept], len(matrix)
    )


def _comparable(value: Variable) -> Array:
    if isinstance(value, Categories):
        return value.column.values.to_numpy(dtype=object)[:, None]
    return np.column_stack(list(value.values()) if isinstance(value, dict) else [value])
