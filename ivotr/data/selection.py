"""Choose the rows of an analysis, and count those that are lost and why."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.data.plan import Plan
from ivotr.design.groups import same_rows, units_in
from ivotr.errors import DataError, NotIdentifiedError, count
from ivotr.formulas.variables import gaps, single_variable
from ivotr.frames.columns import Column, check_finite, repetition
from ivotr.treatments.arms import MOST_LEVELS


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows `kept`, and how many were dropped as `missing`, `weightless` or `one_armed`.

    Those last were in `lost_strata`. `lacking` marks the rows that each column or variable costs.
    A study that `keeps` missing values has kept rows whose outcome is `unseen`, and `dropouts`,
    who lack the treatment and are stood for by weights. `incomplete` marks the rows that miss any
    of those values, whatever their weight. Masks, and the `counts` of people, are of the whole
    table. Some more may lie `outside` a cutoff's bandwidth.
    """

    kept: Array
    lacking: dict[str, Array]
    missing: int
    weightless: int
    one_armed: int
    lost_strata: int
    keeps: bool
    unseen: Array
    dropouts: Array
    incomplete: Array
    counts: Array
    outside: int = 0

    @property
    def people(self) -> int:
        """The number of people in the whole table."""
        return int(self.counts.sum())

    @property
    def are_counted(self) -> bool:
        return bool((self.counts != 1).any())

    def repeated(self) -> tuple[Array, Array]:
        """Repeat each kept row for its people, and give the place of its first copy."""
        return repetition(self.counts[self.kept])

    def tally(self, rows: Array) -> int:
        """Count the people in some rows."""
        return int(self.counts[rows].sum())


def select_rows(
    plan: Plan,
    columns: Mapping[str, Column],
    extras: Mapping[str, Column],
    keep: bool,
    counts: Array | None,
) -> Selection:
    """`extras` are the columns given beside the formula, such as weights."""
    rows = len(next(iter(columns.values())).values)
    by_role = {role: gaps(variables, columns, plan.scope) for role, variables in plan.roles.items()}
    unseen = dropouts = np.zeros(rows, dtype=bool)
    if keep:
        unseen, dropouts = (
            ~_complete(by_role.pop(role, {}), rows) for role in ("outcome", "treatment")
        )
    else:
        by_role["covariates"] = gaps(plan.covariates, columns, plan.scope)
    lacking = {name: gap for each in by_role.values() for name, gap in each.items()}
    lacking |= {column.name: column.missing for column in extras.values()}
    complete = _complete(lacking, rows)
    weighty = _with_weight(extras["weights"], complete) if "weights" in extras else complete
    counts = np.broadcast_to(1, rows) if counts is None else counts
    usable = weighty = weighty & (counts > 0)
    lost_strata = 0
    _complete({**lacking, "the outcome": unseen, "the treatment": dropouts}, rows)
    if "strata" in extras:
        usable, lost_strata = _with_both_arms(plan, columns, extras["strata"], weighty)
    stages = [int(counts.sum()), *(int(counts[each].sum()) for each in (complete, weighty, usable))]
    missing, weightless, one_armed = (before - after for before, after in pairwise(stages))
    kept = usable & ~dropouts
    return Selection(
        kept=kept,
        lacking={name: gap for name, gap in lacking.items() if gap.any()},
        missing=missing,
        weightless=weightless,
        one_armed=one_armed,
        lost_strata=lost_strata,
        keeps=keep,
        unseen=unseen & kept,
        dropouts=dropouts & usable,
        incomplete=~complete | unseen | dropouts,
        counts=counts,
    )


def instrument_labels(plan: Plan, columns: Mapping[str, Column], rows: Array) -> list[Column]:
    """Compute each variable of the instrument on some rows. A spline gives its own column."""
    used = {name: columns[name].take(rows) for name in plan.uses["instrument"]}
    return [
        single_variable(variable, used, plan.scope)
        if variable.width(used, plan.scope) is None
        else next(used[name] for name in variable.names()[0] if name in used)
        for variable in plan.roles["instrument"]
    ]


def _with_both_arms(
    plan: Plan, columns: Mapping[str, Column], strata: Column, rows: Array
) -> tuple[Array, int]:
    """Drop the strata in which the instrument does not vary, and count them.

    If the treatment needs every level, and those are few, a stratum must have them all.
    """
    codes = pd.factorize(strata.take(rows).values)[0]
    varies, member = np.zeros(codes.max() + 1, dtype=bool), np.zeros(codes.max() + 1, dtype=int)
    member[codes] = np.arange(len(codes))
    variables = [pd.factorize(k.values)[0] for k in instrument_labels(plan, columns, rows)]
    for levels in variables:
        varies[codes[levels != levels[member][codes]]] = True
    if not varies.any():
        raise NotIdentifiedError(
            f"The instrument does not vary within any stratum of {strata.name!r}, so nothing is "
            "identified. If whole groups were assigned together, pass them as cluster= instead."
        )
    if plan.treatment.needs_every_level and (level := same_rows(variables)).max() < MOST_LEVELS:
        varies = units_in(codes, level) == level.max() + 1
        if not varies.any():
            raise NotIdentifiedError(
                f"No stratum of {strata.name!r} has all {level.max() + 1} levels of the "
                "instrument, as Arms() needs. Merge strata in which each level had the same chance."
            )
    kept = rows.copy()
    kept[rows] = varies[codes]
    return kept, int((~varies).sum())


def _complete(lacking: dict[str, Array], rows: int) -> Array:
    complete = np.ones(rows, dtype=bool)
    for missing in lacking.values():
        complete &= ~missing
    counted = {name: int(missing.sum()) for name, missing in lacking.items()}
    if rows == 0:
        raise DataError("The data have 0 rows. Check how they were read or filtered.")
    if not complete.any():
        worst = sorted(counted, key=counted.__getitem__, reverse=True)[:3]
        counts = ", ".join(f"{name!r} in {counted[name]:,}" for name in worst if counted[name])
        raise DataError(
            f"No rows are left: each of the {count(rows)} misses a value ({counts}). Leave out or "
            "fill in the emptiest columns."
        )
    return complete


def _with_weight(column: Column, complete: Array) -> Array:
    weights = np.where(complete, column.numbers(), 0.0)
    check_finite(weights, column.name)
    if (weights < 0).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {count(int((weights < 0).sum()))} (as "
            f"low as {weights.min():g}). Correct them, or set them to 0 to drop the rows."
        )
    if not weights.any():
        raise DataError(f"No rows are left: the weights {column.name!r} are 0 in all of them.")
    return weights > 0
