"""Read a regime in another population, so that it is the same regime as in the study."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.engine.backend import Backend, Chances, Given
from ivotr.engine.decisions import check_probabilities, columns_in, rule_decisions, same_sense
from ivotr.engine.record import RuleRecord
from ivotr.engine.transport import Carried, Transport
from ivotr.errors import DataError, IvotrError, count, listing
from ivotr.formulas.encoding import with_levels
from ivotr.formulas.syntax import expression
from ivotr.formulas.variables import caller_namespace, gaps, resolve, single_variable
from ivotr.frames.columns import Column, tidy
from ivotr.frames.table import Table, aligned
from ivotr.inference.fold_variance import Decisions

Decide = Callable[[pd.DataFrame], Array]  # From the covariates to each row's chance of treatment.
_ADD = "Add that to the formula's covariates."


def check_carriable(given: Given) -> None:
    inner = given.p if isinstance(given, Chances) else given
    if isinstance(inner, pd.Series | np.ndarray | list | tuple):
        raise IvotrError(
            "A regime that is given row by row cannot be transported, as it must decide the rows "
            "of both frames. Pass a condition, a function of the frame, a Rule or a Fit."
        )


def carried(transport: Transport, given: Given, valued: Decisions) -> Carried:
    """Apply a regime to the population. `valued` is how the study has read it."""
    if isinstance(given, Backend):
        assert given.learned is not None
        given = given.learned.record
    if isinstance(given, RuleRecord):
        return _rule(transport, given, valued)
    if isinstance(given, str) and given.strip().lower() not in ("all", "none"):
        _require_balanced(transport, columns_in(given, transport.analysis.study))
        return _row_by_row(transport, _condition(transport, given), valued)
    function = given.p if isinstance(given, Chances) else given
    if isinstance(function, Real) or not callable(function):
        return transport.constant(float(valued.treat[0]))
    return _row_by_row(transport, _function(transport, function, function is not given), valued)


def _require_balanced(transport: Transport, names: Iterable[str]) -> None:
    if outside := [name for name in names if name not in transport.terms.inputs]:
        raise IvotrError(
            f"The regime uses {listing(outside)}, on which the study was not made like the "
            f"population, so its value there would be biased. {_ADD}"
        )


def _rule(transport: Transport, record: RuleRecord, valued: Decisions) -> Carried:
    study = transport.analysis.study
    _require_balanced(transport, record.matrix_spec.inputs)
    values = record.decide(transport.population.table)
    if undecided := int(np.isnan(values).sum()):
        raise DataError(
            f"The rule cannot decide {count(undecided)} of the population, which miss a value in "
            f"{listing(record.matrix_spec.inputs)}. Fill those in."
        )
    there = same_sense((values > 0).astype(float), record, study)
    return Carried(valued, rule_decisions(record, study, []), there)


def _condition(transport: Transport, text: str) -> Decide:
    study, what = transport.analysis.study, f"The regime {text!r}"
    variable, spec = expression(text, study.table.names), study.covariates.matrix_spec
    names, scope = resolve([variable], study.table, caller_namespace())

    def as_in_study(column: Column) -> Column:
        """A condition may name any of the study's levels, whether or not these rows have it."""
        column = spec.as_fitted(column) if column.name in spec.inputs else column
        if column.kind != "text":
            return column
        levels = study.table.column(column.name).levels()
        return replace(column, values=pd.Series(with_levels(column, levels, column.name)))

    def decide(frame: pd.DataFrame) -> Array:
        columns = {name: as_in_study(each) for name, each in Table(frame).columns(names).items()}
        for name, missing in gaps([variable], columns, scope).items():
            if missing.any():
                raise DataError(
                    f"{what} needs {name!r}, which is missing in {count(int(missing.sum()))} of "
                    "the population. Say how those rows go, with is.na() or fillna()."
                )
        values = single_variable(variable, columns, scope).values.rename(None)
        return study.treated_labels.encode(values, what)

    return decide


def _function(transport: Transport, function: Callable[..., Any], of_chances: bool) -> Decide:
    what = "Randomized(p)" if of_chances else "The regime"

    def decide(frame: pd.DataFrame) -> Array:
        try:
            values = aligned(function(frame), frame.index, what)
        except (KeyError, AttributeError) as error:
            raise IvotrError(
                f"To be transported, a function may read only {listing(frame.columns, 10)}, and "
                f"this one failed on those ({error}). If it reads another column: {_ADD}"
            ) from error
        if not of_chances:
            return transport.analysis.study.treated_labels.encode(values, what)
        check_probabilities(chances := tidy(values, what).numbers(), what)
        return chances

    return decide


def _row_by_row(transport: Transport, decide: Decide, valued: Decisions) -> Carried:
    """Refuse a regime such as "above the median", which is another regime in each frame.

    In each frame, the rows that it favours, and the others, must keep their decisions when alone.
    """
    study, table = transport.analysis.study, transport.population.table
    here, there = (
        frame.loc[:, each.names.isin(transport.terms.inputs)]
        for each, frame in (
            (study.table, study.used_frame),
            (table, table.frame(np.ones(len(table), bool))),
        )
    )
    treat = decide(there)
    for frame, whole in ((here, valued.treat), (there, treat)):
        favoured = whole > whole.mean()
        for part in (each for each in (favoured, ~favoured) if each.any()):
            if not np.allclose(decide(frame[part]), whole[part], atol=1e-9):
                raise IvotrError(
                    "This regime depends on the other rows of the frame, or on chance, so it would "
                    "be another regime in the population. Write a fixed number in place of a mean "
                    "or quantile, or use Randomized(p)."
                )
    return Carried(valued, valued.treat, treat)
