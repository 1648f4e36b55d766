"""Turn computed variables into model columns, with formulaic's contrasts and names."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from ivotr.core.arrays import Array
from ivotr.core.computed import side_by_side
from ivotr.errors import DataError, FormulaError, listing
from ivotr.formulas.expressions import Expression
from ivotr.formulas.factors import Categories
from ivotr.formulas.syntax import Term
from ivotr.frames.columns import Column, check_finite
from ivotr.frames.labels import KNOWN_PAIRS, plain_label

Variable = Categories | dict[Any, Array] | Array
# Private-use characters keep the user's names out of formulaic's own rules: it quotes some, and
# drops any that begin with two underscores.
_KEY, _SHIELD = re.compile("\ue000(\\d+)\ue001"), "\ue002"
_KNOWN_WORDS = {word for pair in KNOWN_PAIRS for word in pair}


def encode(
    terms: tuple[Term, ...],
    values: Mapping[Expression, Variable],
    levels: Mapping[str, list[Any]],
    rows: int,
    whole_factors: bool,
) -> tuple[Array, dict[str, list[Expression]]]:
    """Give the model matrix, and each column's name with the variables in it."""
    keys = {variable: f"\ue000{number}\ue001" for number, variable in enumerate(values)}
    whole = {term[0] for term in terms if len(term) == 1 and whole_factors}
    context: dict[str, Any] = {}
    coded = {}
    for variable, value in values.items():
        if isinstance(value, Categories):
            factor = with_levels(value.column, levels.get(variable.text, []), variable.text)
            context[keys[variable]] = _contrasted(factor, value.contrasts)
            if variable in whole:
                coded[variable] = factor.codes
        elif isinstance(value, dict):
            context[keys[variable]] = {_shielded(key): part for key, part in value.items()}
        else:
            context[keys[variable]] = value
    listed = [[keys[v] for v in term] for term in terms if len(term) > 1 or term[0] not in coded]
    built = _columns(listed, context, rows)
    variables = list(values)
    parts: dict[str, Any] = {variable.text: codes for variable, codes in coded.items()}
    made_from = {variable.text: [variable] for variable in coded}
    for key, part in built.items():
        name = _KEY.sub(lambda match: variables[int(match[1])].text, key).replace(_SHIELD, "")
        while name in parts or name == "Intercept":
            name = f"`{name}`"
        parts[name] = part
        made_from[name] = [variables[int(number)] for number in _KEY.findall(key)]
    for name, part in parts.items():
        if part.dtype.kind not in "fiub":
            raise FormulaError(f"The contrasts of {name!r} are not numbers. Check them.")
        if not any(part is value for value in values.values()):  # Those were checked.
            check_finite(np.asarray(part, dtype=float), name)
    return side_by_side([np.asarray(part) for part in parts.values()], rows), made_from


def _columns(terms: list[list[str]], context: dict[str, Any], rows: int) -> dict[str, Any]:
    """Give the terms' columns by name, without the intercept."""
    parts = [context[key] for term in terms for key in term]
    if len(parts) == len(terms) and all(isinstance(p, np.ndarray) and p.ndim == 1 for p in parts):
        # Plain numbers need no coding, and formulaic would copy them all.
        return {key: context[key] for (key,) in terms}
    listed = [FormulaicTerm([Factor("1", eval_method="literal")])] + [
        FormulaicTerm([Factor(key, eval_method="lookup") for key in term]) for term in terms
    ]
    spec = ModelSpec(formula=SimpleFormula(listed), na_action="ignore", output="pandas")
    try:
        built = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
    except (
        FormulaicError,
        ValueError,
        TypeError,
        AttributeError,
        LookupError,
        ArithmeticError,
    ) as error:
        raise FormulaError(
            f"Cannot encode the factors ({error}). Check their contrasts."
        ) from error
    return dict(list(built.items())[1:])


def _shielded(label: Any) -> Any:
    return _SHIELD + label if isinstance(label, str) and label.startswith("__") else label


def _contrasted(factor: pd.Categorical, contrasts: Any) -> Any:
    if isinstance(base := getattr(contrasts, "base", None), str):
        contrasts = copy.copy(contrasts)
        contrasts.base = _shielded(base)
    labels = pd.Index([_shielded(label) for label in factor.categories], dtype=object)
    return C(pd.Series(factor.rename_categories(labels)), contrasts)


def with_levels(column: Column, levels: list[Any], text: str) -> pd.Categorical:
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
    recoded = np.array([*(place[label] for label in labels), -1])[codes]
    return pd.Categorical.from_codes(recoded, pd.Index(levels, dtype=object))
