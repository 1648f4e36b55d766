"""Turn any way of naming a regime into a decision for each row of a study.

Functions add what the user should be warned of to the list `found`.
"""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ivotr.analysis.findings import Finding, Issue
from ivotr.analysis.record import RuleRecord
from ivotr.analysis.study import Study
from ivotr.core.arrays import Array
from ivotr.errors import DataError, FormulaError, IvotrError, count, listing
from ivotr.formulas.syntax import expression
from ivotr.formulas.variables import caller_namespace, resolve, single_variable
from ivotr.frames.columns import tidy
from ivotr.frames.table import Table, aligned


def plain_decisions(regime: Any, study: Study, found: list[Finding]) -> Array:
    """Read "all", "none", a condition, a function of the frame, or a treatment for each row."""
    if isinstance(regime, str):
        fixed = {"all": 1.0, "none": 0.0}.get(regime.strip().lower())
        return _condition(regime, study, found) if fixed is None else np.full(len(study.y), fixed)
    if np.isscalar(regime) or regime is None or isinstance(regime, dict):
        raise IvotrError(
            f"{regime!r} is not a regime. Pass 'all', 'none', a condition such as 'age < 30', a "
            "function of the frame, a Fit, a Rule, one treatment for each row, or Randomized(p)."
        )
    return study.treated_labels.encode(_per_row(regime, study, "The regime"), "The regime")


def saved_decisions(record: RuleRecord, study: Study, found: list[Finding]) -> Array:
    """Apply a rule that comes without its cross-fitted decisions."""
    names, digest = record.training
    if set(names) <= set(study.table.names) and training_digest(study, names) == digest:
        found.append(Finding.of(Issue.OWN_ROWS))
    return rule_decisions(record, study, found)


def probabilities(given: Any, study: Study, what: str) -> Array:
    """Read a number, values or a function of the frame as one probability for each row."""
    if isinstance(given, Real):
        values = np.full(len(study.y), float(given))
    else:
        values = tidy(_per_row(given, study, what), what).numbers()
    check_probabilities(values, what)
    return values


def training_digest(study: Study, names: list[str]) -> str:
    """Hash the rows used, in any order."""
    return f"{study.table.hashes(names)[study.kept].sum():016x}"


def rule_decisions(record: RuleRecord, study: Study, found: list[Finding]) -> Array:
    _check_columns(record.recipe.inputs, study, found)
    values = record.decide(Table(study.used_frame))
    if undecided := int(np.isnan(values).sum()):
        raise DataError(
            f"The rule cannot decide {count(undecided)}, which miss a value in "
            f"{listing(record.recipe.inputs)}. Add those columns to the formula's covariates."
        )
    return same_sense((values > 0).astype(float), record, study)


def same_sense(treat: Array, record: RuleRecord, study: Study) -> Array:
    """Flip decisions if the rule and the study count opposite labels as treated."""
    opposite = study.treatment and tuple(record.treatment.labels) == study.treatment.labels[::-1]
    return 1 - treat if opposite else treat


def shared_rows(learned_on: Study, study: Study) -> Array:
    """Give each row's position among the rows that a rule was learned on, or -1 if it is new."""
    names = [name for name in learned_on.key_columns if name in study.table.names]
    new = np.full(len(study.y), -1)
    if learned_on.key_columns[0] not in names:
        return new
    old_hashes, hashes = (each.table.hashes(names) for each in (learned_on, study))
    if np.array_equal(old_hashes, hashes):
        return np.where(learned_on.kept, np.cumsum(learned_on.kept) - 1, -1)[study.kept]
    old_hashes, hashes = old_hashes[learned_on.kept], hashes[study.kept]
    if learned_on.index.is_unique and learned_on.index.nlevels == study.index.nlevels:
        positions = learned_on.index.get_indexer(study.index)
        found = positions >= 0
        if found.any() and np.array_equal(old_hashes[positions[found]], hashes[found]):
            return positions
    if (known := pd.Index(old_hashes)).is_unique and len(np.unique(learned_on.y)) > len(known) / 2:
        return known.get_indexer(pd.Index(hashes))  # A continuous outcome tells rows apart.
    old_order, order = np.argsort(old_hashes), np.argsort(hashes)
    if np.array_equal(old_hashes[old_order], hashes[order]):
        new[order] = old_order
    return new


def _condition(text: str, study: Study, found: list[Finding]) -> Array:
    variable = expression(text, study.table.names)
    names, scope = resolve([variable], study.table, caller_namespace())
    _check_columns(names, study, found)
    columns = {name: c.take(study.kept) for name, c in study.table.columns(names).items()}
    for name, column in columns.items():
        if column.missing.any():
            raise DataError(
                f"The regime {text!r} needs {name!r}, which is missing in "
                f"{count(int(column.missing.sum()))}. Add it to the formula's covariates."
            )
    column = single_variable(variable, columns, scope)
    if column.values.dtype == bool:
        return column.numbers()
    return study.treated_labels.encode(column.values, f"The regime {text!r}")


def _check_columns(names: Iterable[str], study: Study, found: list[Finding]) -> None:
    for name in names:
        if name in study.role_columns:
            raise FormulaError(
                f"The regime uses {name!r}, which is the {study.role_columns[name]}. A regime may "
                "depend only on covariates."
            )
    if outside := [name for name in names if name not in study.adjusted_columns]:
        found.append(Finding.of(Issue.UNADJUSTED, columns=outside))


def _per_row(given: Any, study: Study, what: str) -> pd.Series:
    """Line up values given for the rows used, or for all rows of the frame."""
    values = given(study.used_frame) if callable(given) else given
    if isinstance(values, pd.Series):
        whole = values.index.equals(study.table.index)
    else:
        whole = np.ndim(values) == 1 and len(values) == len(study.table)
    if whole:
        return aligned(values, study.table.index, what)[study.kept]
    return aligned(values, study.index, what)


def check_probabilities(values: Array, what: str) -> None:
    bad = ~((values >= 0) & (values <= 1))
    if bad.any():
        raise DataError(f"{what} must lie from 0 to 1, but holds {values[bad][0]:g}. Correct it.")
