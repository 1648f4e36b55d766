"""Effects within groups. They are those of `Scores.contrast_within`, as ratios of means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.core.tracked import Tracked
from ivotr.core.walks import Sums
from ivotr.dask.models import BlockModels
from ivotr.dask.reading import RowBlock, Variable
from ivotr.dask.regimes import Function, Ruled
from ivotr.dask.values import Scored, Values, ratio
from ivotr.engine.groups import (
    GROUP_IS_ONE_UNIT,
    GROUP_UNIDENTIFIED,
    TESTABLE_UNITS,
    Subgroup,
    as_members,
    group_notes,
)
from ivotr.errors import DataError, NotIdentifiedError, count, listing
from ivotr.estimands.identification import Quantity
from ivotr.frames.grouping import Membership
from ivotr.inference.estimate import Estimate, inflated

Members = Callable[[RowBlock], Array]  # A column for each of some groups.


@dataclass(frozen=True, eq=False)
class ByColumn:
    """The groups that `tests` find in a column; or with none, that of a condition."""

    source: Variable | Function
    tests: Sequence[Membership] | None = None

    def __call__(self, row_block: RowBlock) -> Array:
        column = self.source.read(row_block.table)
        if self.tests is None:
            return as_members(column)[:, None]
        members = np.column_stack([test(column) for test in self.tests])
        if (left_out := members.sum(axis=1) == 0).any():
            values = column.take(left_out).levels() or [np.nan]
            raise DataError(
                f"{column.name!r} is {listing(values)} in {count(int(left_out.sum()))}, but never "
                "in the sample of the Dask frame that named the groups. Compute it as a column "
                "and group by that, or pass a dict of conditions."
            )
        return members


@dataclass(frozen=True, eq=False)
class ByRule:
    """Among the rows that may judge a rule, those given each of the `decisions`."""

    rule: Ruled
    decisions: tuple[int, ...]

    def __call__(self, row_block: RowBlock) -> Array:
        treat, judges = self.rule.treat(row_block), self.rule.judges(row_block)
        stand_for = 1.0 if self.rule.sampler is None else 1 / (1 - self.rule.sampler.units)
        return stand_for * np.column_stack([judges & (treat == each) for each in self.decisions])


def everyone(row_block: RowBlock) -> Array:
    return np.ones((len(row_block.weights), 1))


@dataclass(frozen=True, eq=False)
class _Scoring:
    members: Sequence[Members]
    compliers: bool

    def __call__(self, here: BlockModels) -> Scored:
        scores, x = here.scores, np.hstack([each(here.row_block) for each in self.members])
        ones, both = Tracked(np.ones(len(x))), Tracked(1.0 * scores.comparable)
        residuals = {"mass": ones, "stage": scores.t - scores.treatment_probability()}
        plain = {
            "group": ones,
            "both": both,
            "stage": both * (scores.treatment_mean(1) - scores.treatment_mean(0)),
        }
        if self.compliers:
            low, high = map(scores.assigned_mean, (0, 1))
            plain["effect"] = both * (high - low)
            residuals["effect"] = scores.y - scores.in_own_arm(low, high)
        else:
            plain["effect"] = scores.effect()
            residuals["effect"] = scores.effect_residual() / scores.delta
            residuals["uptake"] = scores.treatment_residual / scores.delta
        arms = {(k, s): scores.arm_weight(s) * v for k, v in residuals.items() for s in (0, 1)}
        people = np.array([(scores.s == s) @ (1.0 * (x > 0)) for s in (0, 1)])
        return {name: (score, x) for name, score in (plain | arms).items()}, Sums(people=people)


def subgroups(
    values: Values, names: Sequence[str], members: Sequence[Members], found: list[Note]
) -> list[Subgroup]:
    sample = values.source.sample
    sums = values.run(
        (), [_Scoring(members, not sample.estimand.has(Quantity.EVERYONE))], "Measuring the groups"
    )
    means = {name: values.buckets.means(each) for name, each in sums["scores"].items()}
    groups = []
    for k, name in enumerate(names):
        own, people = {key: each[k] for key, each in means.items()}, sums["people"][:, k]
        weights, rows = sums["scores"]["group"]["parts"][:, k], people.sum()
        units = int(rows if sample.rows.separate else np.count_nonzero(weights))
        groups.append(Subgroup(name, rows, own["group"].estimate))
        if units == 1 and rows > 1:
            found.append(GROUP_IS_ONE_UNIT(group=name))
            continue
        try:
            if people.min() < 2:
                raise NotIdentifiedError
            figures = _stage_and_effect(own, not sample.estimand.has(Quantity.EVERYONE))
        except NotIdentifiedError:
            found.append(GROUP_UNIDENTIFIED(group=name))
            continue
        if not sample.rows.separate:  # The group may lie in few of the clusters.
            even = weights.sum() ** 2 / (weights @ weights)
            df = min(max(even - 2, 1.0), values.buckets.leverage.df)
            factor = np.full(len(weights), np.sqrt(max(even / max(even - 2, 1.0), 1.0)))
            figures = [inflated(each, factor, df) for each in figures]
        groups[-1] = Subgroup(
            name, rows, groups[-1].share, figures[0], figures[1], units >= TESTABLE_UNITS
        )
        found += group_notes(groups[-1], units, sample.study.assignment.unit_name)
    return groups


def _stage_and_effect(means: dict[object, Estimate], compliers: bool) -> list[Estimate]:
    def contrast(name: str) -> Estimate:
        low, high = (ratio(means[name, s], means["mass", s]) for s in (0, 1))
        return high - low

    stage = ratio(means["stage"], means["both"]) + contrast("stage")
    if compliers:
        effect = ratio(ratio(means["effect"], means["both"]) + contrast("effect"), stage)
    else:
        effect = ratio(means["effect"], means["group"]) + ratio(
            contrast("effect"), contrast("uptake")
        )
    return [Estimate(each.estimate, each._influences) for each in (stage, effect)]
