"""Build a model matrix from terms, and rebuild exactly the same columns for new rows."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from ivotr.core.arrays import Array
from ivotr.errors import DataError, FormulaError, count, listing
from ivotr.formulas.expressions import Expression
from ivotr.formulas.syntax import Term
from ivotr.formulas.transforms import MAX_COLUMNS, Categories, too_wide
from ivotr.formulas.variables import Scope, judged
from ivotr.frames.columns import KNOWN_PAIRS, Column, check_finite, plain_label, tidy
from ivotr.frames.table import Table

Variable = Categories | dict[Any, Array] | Array
_KEY = re.compile("\ue000(\\d+)\ue001")
_KNOWN_WORDS = {word for pair in KNOWN_PAIRS for word in pair}


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that is needed to turn a frame into the model columns `names`.

    `inputs` maps each column used to its kind. `states` and `levels` are keyed by the text of a
    variable; `levels` also holds, under its name in backticks, a column's labels that are tested in
    a comparison. With `whole_factors`, a lone factor is one column of level codes, as trees need.
    `unrepeatable` names the variables whose value in a row depends on the other rows. `sources`
    has, for each model column, the columns of the data that it is made from.
    """

    terms: tuple[Term, ...]
    inputs: dict[str, str]
    states: dict[str, list[dict[str, Any]]]
    levels: dict[str, list[Any]]
    scope: Scope
    whole_factors: bool
    names: tuple[str, ...] = ()
    unrepeatable: tuple[str, ...] = ()
    sources: tuple[frozenset[str], ...] = ()

    @property
    def variables(self) -> list[Expression]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def wording(self) -> list[str]:
        """Every name and label that the user could meet in a report."""
        labels = [str(label) for levels in self.levels.values() for label in levels]
        return [*self.inputs, *(variable.text for variable in self.variables), *self.names, *labels]

    def apply(self, table: Table) -> tuple[Array, Array]:
        """Give the model matrix of the complete rows, and the mask of those rows."""
        self.check_repeatable()
        columns = table.columns(self.inputs)
        complete = np.ones(len(table), dtype=bool)
        for column in columns.values():
            complete &= ~column.missing
        if not complete.any():
            return np.empty((0, len(self.names))), complete
        columns = {name: self._as_fitted(column.take(complete)) for name, column in columns.items()}
        values = {variable: self._compute(variable, columns, True) for variable in self.variables}
        matrix, made_from = self._encode(values, int(complete.sum()))
        names = tuple(made_from)
        if names != self.names:
            if not set(self.names) <= set(names):
                raise DataError(
                    f"The new rows give the model columns {listing(names)}, but the fit had "
                    f"{listing(self.names)}. Give the columns the types they had in fitting."
                )
            matrix = matrix[:, [names.index(name) for name in self.names]]
        return matrix, complete

    def check_repeatable(self) -> None:
        if self.unrepeatable:
            raise FormulaError(
                f"{self.unrepeatable[0]!r} depends on the other rows of the frame, so it cannot be "
                "repeated on new rows. Use center(), scale() or a fixed number in its place."
            )

    def _as_fitted(self, column: Column) -> Column:
        fitted = self.inputs[column.name]
        if fitted == "numbers as text" and column.kind != "date":
            return Column(column.name, pd.Series(column.numbers()), fitted)
        if column.kind != fitted:
            raise DataError(
                f"Column {column.name!r} was of kind {fitted!r} in fitting, but is now "
                f"{column.kind!r}, with values such as {listing(column.levels()[:3])}. Convert it."
            )
        if (labels := self.levels.get(f"`{column.name}`")) is not None:
            return replace(column, values=pd.Series(_with_levels(column, labels, column.name)))
        return column

    def _compute(
        self, variable: Expression, columns: Mapping[str, Column], replay: bool
    ) -> Variable:
        text = variable.text
        if variable.is_column:
            value: Any = columns[text]
        else:
            states = self.states.get(text, []) if replay else self.states.setdefault(text, [])
            value = variable.evaluate(columns, self.scope, states, replay)
            value = _unpacked(value, text, len(next(iter(columns.values())).values))
        if isinstance(value, Column):
            declared = text in self.levels if replay else value.declared is not None
            value = Categories(value) if declared or value.kind == "text" else value.numbers()
        if not isinstance(value, Categories):
            for part in value.values() if isinstance(value, dict) else [value]:
                check_finite(part, text)
        elif value.column.missing.any():
            raise DataError(
                f"{text!r} is undefined in {count(int(value.column.missing.sum()))}. Give every "
                "row a category."
            )
        return value

    def _encode(
        self, values: dict[Expression, Variable], rows: int
    ) -> tuple[Array, dict[str, list[Expression]]]:
        """Give the model matrix, and each column's name with the variables in it."""
        # Private-use characters keep the user's names out of formulaic's own quoting rules.
        keys = {variable: f"\ue000{number}\ue001" for number, variable in enumerate(values)}
        whole = {term[0] for term in self.terms if len(term) == 1 and self.whole_factors}
        context: dict[str, Any] = {}
        coded = {}
        for variable, value in values.items():
            context[keys[variable]] = value
            if isinstance(value, Categories):
                factor = _with_levels(
                    value.column, self.levels.get(variable.text, []), variable.text
                )
                context[keys[variable]] = C(pd.Series(factor), value.contrasts)
                if variable in whole:
                    coded[variable] = factor.codes
        terms = [FormulaicTerm([Factor("1", eval_method="literal")])] + [
            FormulaicTerm([Factor(keys[variable], eval_method="lookup") for variable in term])
            for term in self.terms
            if len(term) > 1 or term[0] not in coded
        ]
        spec = ModelSpec(formula=SimpleFormula(terms), na_action="ignore", output="pandas")
        try:
            built = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
        except (ValueError, TypeError, AttributeError, IndexError) as error:
            raise FormulaError(
                f"Cannot encode the factors ({error}). Check their contrasts."
            ) from error
        variables = list(values)
        parts = {variable.text: codes for variable, codes in coded.items()}
        made_from = {variable.text: [variable] for variable in coded}
        for key, part in list(built.items())[1:]:
            name = _KEY.sub(lambda match: variables[int(match[1])].text, key)
            while name in parts or name == "Intercept":
                name = f"`{name}`"
            parts[name] = part
            made_from[name] = [variables[int(number)] for number in _KEY.findall(key)]
        matrix = np.empty((rows, len(parts)), order="F")
        for number, (name, part) in enumerate(parts.items()):
            matrix[:, number] = part
            check_finite(matrix[:, number], name)
        return matrix, made_from

    def _repeats(
        self, variable: Expression, value: Variable, columns: Mapping[str, Column]
    ) -> bool:
        """Check that a few rows, taken alone, get the values they had among all rows."""
        if not variable.unstorable() and not self.scope.keys() & set(variable.names()[1]):
            return True
        full = _comparable(value)
        order = pd.factorize(full[:, 0], sort=True)[0]
        for rows in ([order.argmin()], [order.argmax()], np.arange(min(50, len(full) // 2))):
            keep = np.zeros(len(full), dtype=bool)
            keep[rows] = True
            try:
                few = {name: column.take(keep) for name, column in columns.items()}
                alone, together = _comparable(self._compute(variable, few, True)), full[keep]
            except (DataError, FormulaError):
                return False
            exact = alone.dtype == object or together.dtype == object
            if alone.shape != together.shape or not (
                (alone == together).all() if exact else np.allclose(alone, together, 1e-9, 0)
            ):
                return False
        return True


def fit_recipe(
    terms: tuple[Term, ...],
    columns: Mapping[str, Column],
    scope: Scope,
    rows: int,
    whole_factors: bool = False,
) -> tuple[Recipe, Array]:
    """Learn the levels and transforms from complete rows, and give their model matrix."""
    variables = list(dict.fromkeys(variable for term in terms for variable in term))
    columns = judged(variables, columns)
    used = {name for variable in variables for names in variable.names() for name in names}
    scope = Scope({name: value for name, value in scope.items() if name in used})
    inputs = {name: column.kind for name, column in columns.items()}
    recipe = Recipe(terms, inputs, {}, {}, scope, whole_factors)
    values = {variable: recipe._compute(variable, columns, False) for variable in variables}
    _check_size(terms, values, rows)
    for variable, value in values.items():
        if isinstance(value, Categories):
            recipe.levels[variable.text] = value.levels or value.column.levels()
    for name in sorted({name for variable in variables for name in variable.label_tests()}):
        if inputs.get(name) == "text":
            recipe.levels[f"`{name}`"] = columns[name].levels()
    matrix, made_from = recipe._encode(values, rows)
    sources = tuple(
        frozenset(name for variable in made for name in variable.names()[0] if name in inputs)
        for made in made_from.values()
    )
    odd = [v.text for v, value in values.items() if not recipe._repeats(v, value, columns)]
    return replace(recipe, names=tuple(made_from), unrepeatable=tuple(odd), sources=sources), matrix


def keep_columns(recipe: Recipe, matrix: Array, kept: list[int]) -> tuple[Recipe, Array]:
    if len(kept) == len(recipe.names):
        return recipe, matrix
    names = tuple(recipe.names[number] for number in kept)
    sources = tuple(recipe.sources[number] for number in kept)
    return replace(recipe, names=names, sources=sources), np.asfortranarray(matrix[:, kept])


def _unpacked(value: Any, text: str, rows: int) -> Any:
    """Normalise what a transform returned to a Column, Categories or a dict of columns."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, Categories):
        return value
    if isinstance(value, dict | pd.DataFrame):
        parts = {key: np.asarray(part) for key, part in value.items()}
    elif np.ndim(value) == 2:
        keys = getattr(metadata, "column_names", None) or range(1, np.shape(value)[1] + 1)
        parts = dict(zip(keys, np.asarray(value).T))
    elif np.shape(value) == (rows,):
        return tidy(value, text)
    else:
        parts = {}
    if not parts or any(p.shape != (rows,) or p.dtype.kind not in "fiub" for p in parts.values()):
        raise FormulaError(f"{text!r} must give one value for each row. Rewrite it.")
    return {key: part.astype(float, copy=False) for key, part in parts.items()}


def _comparable(value: Variable) -> Array:
    if isinstance(value, Categories):
        return value.column.values.to_numpy(dtype=object)[:, None]
    return np.column_stack(list(value.values()) if isinstance(value, dict) else [value])


def _with_levels(column: Column, levels: list[Any], text: str) -> pd.Categorical:
    codes, found = pd.factorize(column.values)
    place = {level: number for number, level in enumerate(levels)}
    words = {str(level).casefold(): number for level, number in place.items()}
    labels = [plain_label(value) for value in found]
    for label in labels:
        if str(label).casefold() in _KNOWN_WORDS & words.keys():
            place.setdefault(label, words[str(label).casefold()])
    if unseen := [label for label in labels if label not in place]:
        raise DataError(
            f"{text!r} has the level {listing(unseen)}, which is not among the fitted levels "
            f"{listing(levels, 10)}. Recode those rows, or set them to missing."
        )
    recoded = np.array([place[label] for label in labels])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object))


def _check_size(terms: tuple[Term, ...], values: dict[Expression, Variable], rows: int) -> None:
    """Count the model columns before any is allocated."""
    sizes = {
        variable: value.column.values.nunique()
        if isinstance(value, Categories)
        else (len(value) if isinstance(value, dict) else 1)
        for variable, value in values.items()
    }
    present = {frozenset(), *map(frozenset, terms)}

    def width(variable: Expression, term: Term) -> int:
        # A factor loses its reference level where the term without it is in the model.
        reduced = (
            isinstance(values[variable], Categories) and frozenset(term) - {variable} in present
        )
        return sizes[variable] - 1 if reduced else sizes[variable]

    widths = {term: math.prod(width(variable, term) for variable in term) for term in terms}
    total = sum(widths.values())
    if total > MAX_COLUMNS or total + 1 >= rows:
        widest = max(widths, key=widths.__getitem__, default=())
        cause = f"{':'.join(variable.text for variable in widest)!r}"
        if total > MAX_COLUMNS:
            raise too_wide(f"The formula, whose widest term is {cause},", total)
        raise DataError(
            f"There are {count(rows)} for {count(total + 1, 'parameter')} in each model"
            f"{f' (the widest term is {cause})' if widths else ''}. Use more rows or fewer terms."
        )
