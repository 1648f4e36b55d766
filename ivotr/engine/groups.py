"""The average effect within a group of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.core.thresholds import FEWEST_UNITS, WEAK_F
from ivotr.core.tracked import Tracked
from ivotr.data.study import Study
from ivotr.design.design import Design
from ivotr.design.rows import Rows
from ivotr.engine.analysis import Analysis
from ivotr.engine.decisions import computed, per_row
from ivotr.errors import DataError, NotIdentifiedError, WeakInstrumentWarning, count
from ivotr.estimands.identification import Quantity
from ivotr.frames.columns import Column, tidy
from ivotr.inference.equality import equality_p
from ivotr.inference.estimate import Estimate, inflated, with_spread, z_statistic
from ivotr.inference.fold_variance import Decisions, fold_spread

GROUP_WEAK = NoteKind(
    "group-weak",
    f"The instrument is weak in '{{group}}': F is {{f:.1f}}, below {WEAK_F}. Its "
    "effect may be far off, and its interval does not hold. Use fewer, larger groups.",
    WeakInstrumentWarning,
)
GROUP_OPPOSED = NoteKind(
    "group-opposed",
    "In '{group}', {assigned} lowers treatment, so there are defiers and "
    "compliers' figures fail. Check {instrument} in those rows.",
)
GROUP_SMALL = NoteKind(
    "group-small",
    "'{group}' has only {size}, so its interval is rough. Below 10, it "
    "is left out of the test of equality. Use fewer, larger groups.",
)
GROUP_IS_ONE_UNIT = NoteKind(
    "group-is-one-unit",
    "'{group}' lies in one cluster, so its effect has no standard error. "
    "For that cluster's own effect, analyse its rows alone, without cluster=.",
)
GROUP_UNIDENTIFIED = NoteKind(
    "group-unidentified",
    "The effect in '{group}' is not identified: it has too few rows at "
    "each level of {assigner}, or that moves nobody there.",
)


class Placement(Enum):
    """How a rule put rows into its groups."""

    AS_GIVEN = auto()
    CROSS_FITTED = auto()
    HELD_OUT = auto()


TESTABLE_UNITS = 10  # Our choice. With fewer, a group's variance is too rough for Wald's test.


@dataclass(frozen=True, eq=False)
class Subgroup:
    """`effect` is None where the group lacks an arm, or the instrument moves nobody in it."""

    name: str
    rows: float
    share: float
    first_stage: Estimate | None = None
    effect: Estimate | None = None
    testable: bool = False

    @property
    def f_statistic(self) -> float:
        """The square of the z statistic of the group's first stage."""
        stage = self.first_stage
        return np.nan if stage is None else z_statistic(stage.estimate, stage.se) ** 2


def subgroup(analysis: Analysis, name: str, members: Decisions, found: list[Note]) -> Subgroup:
    """Estimate the target's effect in a group: the sum of the ratios in `Estimand.group_effect`.

    `members` holds each row's weight in the group: a fraction, if a learned rule decides it, and
    then the error gains the `fold_spread`. With clusters, errors take the group's own CR2
    inflation.
    """
    group, rows, scores = members.treat, analysis.rows, analysis.scores
    empty = Subgroup(name, rows.tally(group), rows.mean(group))
    assigned, people = (
        analysis.study.role(analysis.identification.weighted_by)[1],
        rows.tally(group > 0),
    )
    units = people if rows.separate else int(np.count_nonzero(rows.by_unit(group)))
    if units == 1 and people > 1:
        found.append(GROUP_IS_ONE_UNIT(group=name))
        return empty
    try:
        if units < 2 or not _varies(assigned, group > 0, rows):
            raise NotIdentifiedError
        first, *rest = (analysis.mean(*r) for r in analysis.estimand.group_effect(scores, group))
    except NotIdentifiedError:
        found.append(GROUP_UNIDENTIFIED(group=name))
        return empty
    effect = sum(rest, first)
    if members.by_fold:
        untreated, treated = analysis.action_scores(analysis.estimand)
        share = analysis.estimand.share(scores)
        base = np.ones(len(group)) if share is None else share.value
        each = (treated.value - untreated.value - effect.estimate * base) / rows.mean(group * base)
        effect = with_spread(effect, fold_spread(members, Tracked(each), rows))
    correction = analysis.design.for_group(group, analysis.identification.contrast(scores))
    effect, stage = inflated(effect, *correction), None
    if analysis.has(Quantity.FIRST_STAGE):
        stage = inflated(
            analysis.mean(scores.compliance_within(group), Tracked(group)), *correction
        )
    result = Subgroup(name, empty.rows, empty.share, stage, effect, units >= TESTABLE_UNITS)
    found += group_notes(result, units, analysis.study.assignment.unit_name)
    return result


def group_notes(group: Subgroup, units: int, unit_name: str) -> Iterator[Note]:
    stage = group.first_stage
    if stage is not None and (group.f_statistic < WEAK_F or stage.estimate < 0):
        kind = GROUP_WEAK if group.f_statistic < WEAK_F else GROUP_OPPOSED
        yield kind(group=group.name, f=np.floor(10 * group.f_statistic) / 10)
    if units < FEWEST_UNITS:
        yield GROUP_SMALL(group=group.name, size=count(units, unit_name))


def p_equal(design: Design, groups: list[Subgroup]) -> float:
    testable = [group.effect for group in groups if group.effect is not None and group.testable]
    return equality_p(testable, design)


def _varies(assigned: Array, inside: Array, rows: Rows) -> bool:
    """Say whether no level holds all of the people inside, or all but one."""
    ends = assigned[inside].min(), assigned[inside].max()
    return all(rows.tally(inside & (assigned != end)) >= 2 for end in ends)


def read_members(condition: Any, study: Study, found: list[Note]) -> Array:
    """Read a condition, a function of the frame or a boolean for each row as 0 and 1."""
    return as_members(read_labels(condition, study, found))


def as_members(column: Column) -> Array:
    if column.missing.any():
        raise DataError(
            f"The group {column.name!r} is undefined in {count(int(column.missing.sum()))}. Say "
            "where they belong, with is.na() or fillna()."
        )
    if column.kind != "number" or not np.isin(column.numbers(), (0, 1)).all():
        raise DataError(
            f"{column.name!r} is not a condition. Write one, such as 'age < 30'. For a group at "
            f"each of its levels, use subgroups({column.name!r})."
        )
    return column.numbers()


def read_labels(by: Any, study: Study, found: list[Note]) -> Column:
    if isinstance(by, str):
        return computed(by, study)
    values = per_row(by, study, "The group", found)
    return tidy(values, "group" if values.name is None else str(values.name))
