"""Turn any way of naming a regime into a decision for each row of a study.

Functions add what the user should be warned of to the list `found`.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.data.study import Study
from ivotr.engine.record import RuleRecord
from ivotr.engine.training_rows import FROM_OWN_ROWS, OWN_ROWS, mark_of
from ivotr.errors import DataError, FormulaError, IvotrError, count, listing
from ivotr.formulas.expressions import Expression
from ivotr.formulas.matrix_spec import Draft
from ivotr.formulas.model_matrix import ModelMatrix, make_matrix
from ivotr.formulas.syntax import expand_terms, expression, one_sided
from ivotr.formulas.variables import caller_namespace, gaps, resolve, single_variable
from ivotr.frames.columns import Column, tidy
from ivotr.frames.table import Table, aligned
from ivotr.rules.problem import Policy

BOOLEANS_TREAT = NoteKind(
    "booleans-treat",
    "True in this regime is read as 'treat', which here is {treated}. If it "
    "holds the treatment's own labels, pass a Series with the treatment's name.",
)
DETERMINED = 0.8  # Our choice: the share of a variance at which `Window.determines` refuses.

UNADJUSTED = NoteKind(
    "column-unadjusted",
    "The {what} uses {columns:listing}, which the models do not adjust for. Its "
    "value is biased if compliance differs by that. Add it to the formula's covariates.",
)


def plain_decisions(regime: Any, study: Study, found: list[Note]) -> Array:
    """Read "all", "none", a condition, a function of the frame, or a treatment for each row."""
    if isinstance(regime, str):
        fixed = {"all": 1.0, "none": 0.0}.get(regime.strip().lower())
        return _condition(regime, study, found) if fixed is None else np.full(len(study.y), fixed)
    if np.isscalar(regime) or regime is None or isinstance(regime, dict):
        raise IvotrError(
            f"{regime!r} is not a regime. Pass 'all', 'none', a condition such as 'age < 30', a "
            "function of the frame, a Fit, a Rule, one treatment for each row, or Randomized(p)."
        )
    values, labels = per_row(regime, study, "The regime", found), study.treated_labels
    bare = not callable(regime) and getattr(regime, "name", None) not in study.table.names
    if labels.true_is_untreated and bare and pd.api.types.is_bool_dtype(values):
        found.append(BOOLEANS_TREAT())
    return labels.encode(values, "The regime")


def saved_decisions(record: RuleRecord, study: Study, found: list[Note]) -> Array:
    """Apply a rule that comes without its cross-fitted decisions."""
    treat = rule_decisions(record, study, found)
    if np.ptp(treat) > 0 and (kind := record.training.note_on(study)):
        found.append(kind())
    return treat


def probabilities(given: Any, study: Study, what: str, found: list[Note]) -> Array:
    """Read a number, values or a function of the frame as one probability for each row."""
    if isinstance(given, Mapping):
        raise IvotrError(f"{what} takes a dict only with Arms(). Give the chance of treatment.")
    if isinstance(given, Real):
        values = np.full(len(study.y), float(given))
    else:
        values = tidy(per_row(given, study, what, found), what).numbers()
    check_probabilities(values, what)
    return values


def rule_decisions(record: RuleRecord, study: Study, found: list[Note]) -> Array:
    if not isinstance(record.policy, Policy):
        raise DataError(
            "This rule chooses among arms, and this analysis has no Arms(). Pass a function that "
            "turns the rule's predictions into decisions."
        )
    check_columns(record.matrix_spec.inputs, study, found)
    if record.matrix_spec is study.rule_inputs[0]:
        values = record.policy.decide(study.rule_inputs[1])
    else:
        values = record.decide(Table(study.used_frame))
    if undecided := int(np.isnan(values).sum()):
        raise DataError(
            f"The rule cannot decide {count(undecided)}, which miss a value in "
            f"{listing(record.matrix_spec.inputs)}. Add those columns to the formula's covariates."
        )
    return same_sense((values > 0).astype(float), record, study)


def same_sense(treat: Array, record: RuleRecord, study: Study) -> Array:
    """Flip decisions if the rule and the study count opposite labels as treated."""
    return treat if record.treatment.agrees_with(study.treated_labels) else 1 - treat


def _condition(text: str, study: Study, found: list[Note]) -> Array:
    variable = expression(text, study.table.names)
    names, scope = resolve([variable], study.table, caller_namespace())
    check_columns(names, study, found)
    columns = {name: c.take(study.kept) for name, c in study.table.columns(names).items()}
    _refuse_gaps(f"The regime {text!r}", gaps([variable], columns, scope))
    values = single_variable(variable, columns, scope).values.rename(None)
    return study.treated_labels.encode(values, f"The regime {text!r}")


def _variable(text: str, study: Study) -> Expression:
    names = study.table.names
    return Expression(text, True) if text in names else expression(text, names)


def columns_in(text: str, study: Study) -> list[str]:
    return [name for name in _variable(text, study).names()[0] if name in study.table.names]


def computed(text: str, study: Study, what: str = "group") -> Column:
    """Compute a column or expression on the rows used, with gaps where it is missing."""
    variable = _variable(text, study)
    names, scope = resolve([variable], study.table, caller_namespace())
    check_columns(names, study, [], what)
    columns = {name: c.take(study.kept) for name, c in study.table.columns(names).items()}
    if isinstance(variable.tree, ast.Name):
        return columns[names[0]]
    present = ~np.any(
        [np.zeros(len(study.y), bool), *gaps([variable], columns, scope).values()], axis=0
    )
    column = single_variable(variable, {n: c.take(present) for n, c in columns.items()}, scope)
    if present.all():
        return column
    values = column.values.set_axis(np.flatnonzero(present)).reindex(range(len(present)))
    return replace(tidy(values, text), declared=column.declared)


def side_matrix(formula: str, study: Study, found: list[Note]) -> ModelMatrix:
    """Make the model columns of a one-sided formula, on the rows used."""
    text, table = one_sided(formula, "formula"), study.table
    terms = expand_terms(text, table, list(study.covariates.matrix_spec.inputs))
    variables = [variable for term in terms for variable in term]
    names, scope = resolve(variables, table, caller_namespace())
    check_columns(names, study, found, "formula")
    columns = {name: column.take(study.kept) for name, column in table.columns(names).items()}
    if not (keep := study.selection.keeps):
        _refuse_gaps(f"The formula {formula!r}", gaps(variables, columns, scope))
    matrix = make_matrix(*Draft(terms, columns, scope, len(study.y), keep).build(), study.weights)
    for name, column in zip(matrix.names, matrix.values.T):
        if name not in study.covariates.names:
            refuse_running_variable(column, study, f"The term {name!r}")
    return matrix


def refuse_running_variable(values: Array, study: Study, subject: str) -> None:
    """Refuse `values` (n,) that a cutoff's running variable all but fixes, under any name."""
    if study.window and study.window.determines(values, study.assignment.count) > DETERMINED:
        raise FormulaError(
            f"{subject} restates the running variable {study.plan.running!r}, in which the people "
            "at the cutoff do not differ. It may depend only on covariates."
        )


def _refuse_gaps(subject: str, lacking: dict[str, Array]) -> None:
    for name, missing in lacking.items():
        if missing.any():
            raise DataError(
                f"{subject} needs {name!r}, which is missing in {count(int(missing.sum()))}. Say "
                "how those rows go, with is.na() or fillna(). Or add it to the covariates of an "
                "analysis that drops them."
            )


def check_columns(
    names: Iterable[str], study: Study, found: list[Note], what: str = "regime"
) -> None:
    for name in names:
        if name in study.role_columns:
            running = study.window is not None and name in study.plan.uses["instrument"]
            raise role_refusal(
                name, "running variable" if running else study.role_columns[name], what
            )
    if outside := [name for name in names if name not in study.readable_columns]:
        found.append(UNADJUSTED(columns=outside, what=what))


def role_refusal(name: str, role: str, what: str = "regime") -> FormulaError:
    return FormulaError(
        f"The {what} uses {name!r}, which is the {role}. A {what} may depend only on covariates."
    )


def per_row(given: Any, study: Study, what: str, found: list[Note]) -> pd.Series:
    """Line up values given for the rows used, or for all rows of the frame.

    Predictions that were learned from these same rows get a warning.
    """
    values = _called(given, study) if callable(given) else given
    if (training := mark_of(values)) and values.nunique() > 1 and (on := training.note_on(study)):
        found.append(FROM_OWN_ROWS() if on is OWN_ROWS else on())
    if isinstance(values, pd.Series):
        whole = values.index.equals(study.table.index)
    else:
        whole = hasattr(values, "__len__") and np.shape(values)[:1] == (len(study.table),)
    if whole:
        return aligned(values, study.table.index, what)[study.kept]
    return aligned(values, study.index, what)


def _called(function: Callable[[pd.DataFrame], Any], study: Study) -> Any:
    """Call a function of the frame, and refuse it if it reads a column that is no covariate."""
    values = function(study.used_frame)

    def changes_with(*names: str) -> bool:
        other = function(study.table.frame(study.kept, reversing=names))
        return not pd.DataFrame(np.atleast_1d(other)).equals(pd.DataFrame(np.atleast_1d(values)))

    # A function that draws at random changes with nothing changed, and cannot be checked.
    if np.ndim(values) == 1 and changes_with(*study.role_columns) and not changes_with():
        for name in filter(changes_with, study.role_columns):
            raise role_refusal(name, study.role_columns[name])
    if not study.selection.are_counted or np.ndim(values) != 1:
        return values
    copies, own = study.selection.repeated()
    of_people = function(study.used_frame.iloc[copies].reset_index(drop=True))
    if len(of_people) != len(copies) or len(copies) == len(own):
        return values
    return pd.Series(of_people).iloc[own].set_axis(study.index)


def check_probabilities(values: Array, what: str) -> None:
    bad = ~((values >= 0) & (values <= 1))
    if bad.any():
        raise DataError(f"{what} must lie from 0 to 1, but holds {values[bad][0]:g}. Correct it.")
