"""What an estimate's error is made of, in a form that can be added and scaled."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ivotr.core.arrays import Array
from ivotr.design.design import Design
from ivotr.errors import IvotrError
from ivotr.inference.deferred import Deferred, added, made
from ivotr.inference.event_impact import EventImpact
from ivotr.inference.fold_variance import Spread, added_variance

UNSEEN_EVENTS = 1.5  # The error of a count of 0, whose interval then reaches about three.
MARKS = 5  # The columns of each study in which a match is sought.


@dataclass(frozen=True, eq=False)
class Origin:
    """What tells samples apart: a checksum of the `design`, and the `columns` used, by name.

    `anchored` says which kind of mean the analysis gives.
    """

    design: int
    columns: Mapping[str, Array]
    anchored: bool = False

    def same_rows(self, other: Origin) -> bool:
        if self is other or self.design != other.design:
            return self is other
        for name in self.columns.keys() & other.columns.keys():
            mine, theirs = self.columns[name], other.columns[name]
            if _partly_redrawn(mine, theirs):
                raise differing_copies(name)
        return any(
            np.array_equal(mine, theirs)
            for mine in list(self.columns.values())[:MARKS]
            for theirs in list(other.columns.values())[:MARKS]
        )


def differing_copies(name: str) -> IvotrError:
    return IvotrError(
        f"These estimates come from copies of a table that differ in some values of {name!r}, so "
        "adding them would understate the error. If they are imputed copies, use ivotr.pool(). "
        "Otherwise give the changed column a name of its own."
    )


def _partly_redrawn(first: Array, second: Array) -> bool:
    """Say whether some values are kept, and the column is no rising function of the other."""
    changed = first != second
    if not changed.any() or changed.all():
        return False
    rising = (
        (np.diff(b[np.lexsort((-b, a))]) >= 0).all() for a, b in ((first, second), (second, first))
    )
    return not any(rising)


class Part(Protocol):
    """One independent sample's part in an estimate's error, from `size` rows."""

    @property
    def influence(self) -> Array: ...
    @property
    def size(self) -> int: ...
    @property
    def df(self) -> float: ...
    @property
    def independent(self) -> bool: ...
    def variance(self) -> float: ...
    def same_rows(self, other: Part) -> bool: ...
    def times(self, factor: float) -> Part: ...
    def plus(self, other: Part) -> Part: ...
    def declared_independent(self) -> Part: ...


@dataclass(frozen=True, eq=False)
class InfluenceFunction:
    """One sample's part in an estimate's error.

    `by_row` is each row's weighted influence. `df` is Student's degrees of freedom, and `spread`
    comes from the folds' rules. `event_impact` is how far an event in each row would move the
    estimate. `unseen` holds the errors of any parts that saw no events, which must outlast their
    being added to parts that did. An `independent` sample may be combined with others.
    """

    by_row: Array | Deferred
    design: Design
    origin: Origin
    df: float
    spread: Spread = field(default_factory=dict)
    event_impact: EventImpact = field(default_factory=EventImpact)
    unseen: dict[int, float] = field(default_factory=dict)
    independent: bool = False

    @property
    def influence(self) -> Array:
        return made(self.by_row)

    @property
    def largest_share(self) -> float:
        """No row has a greater share of the sum of the influence's squares."""
        if not isinstance(self.by_row, Deferred):
            return 1.0
        return self.by_row.bound**2 / (self.by_row.sum_of_squares() or math.inf)

    @property
    def size(self) -> int:
        return self.design.rows.size

    def same_rows(self, other: Part) -> bool:
        return isinstance(other, InfluenceFunction) and self.origin.same_rows(other.origin)

    def declared_independent(self) -> InfluenceFunction:
        return replace(self, independent=True)

    def variance(self) -> float:
        """The sandwich variance, plus that of the folds' rules, plus that of events that were not
        seen.
        """
        seen = self._sampled_variance + added_variance(self.spread)
        return seen + max(self._missed(seen) ** 2, sum(part**2 for part in self.unseen.values()))

    def allowing_for_events(self) -> InfluenceFunction:
        """Record any error from `_missed`, so that it lasts through sums with other estimates."""
        if not (self.event_impact.most and (missed := self._missed(self._sampled_variance))):
            return self
        return replace(
            self, unseen={zlib.crc32(np.float32(self.event_impact.values()).tobytes()): missed}
        )

    @cached_property
    def _sampled_variance(self) -> float:
        if isinstance(self.by_row, Deferred):
            return self.by_row.sum_of_squares() / len(self.design.rows) ** 2
        return float(self.design.covariance(self.by_row))

    def _missed(self, variance: float) -> float:
        """Give 1.5 m if the standard error is under m / 2, and otherwise 0.

        m is the median size of one event's effect, over the rows where it has any. Such an estimate
        saw no event, and its interval must reach about three (Hanley and Lippman-Hand 1983).
        """
        error = math.sqrt(variance)
        if not error < self.event_impact.most / 2:
            return 0.0
        event_impact = np.abs(self.event_impact.values())
        if not error < event_impact.max() / 2:
            return 0.0
        event = float(np.median(event_impact[event_impact > 1e-9 * event_impact.max()]))
        return UNSEEN_EVENTS * event if error < event / 2 else 0.0

    def times(self, factor: float) -> InfluenceFunction:
        """Multiply every part of the error by `factor`."""
        if factor == 1:
            return self
        spread = {key: part * factor for key, part in self.spread.items()}
        unseen = {key: part * factor for key, part in self.unseen.items()}
        by_row, event_impact = self.by_row * factor, self.event_impact * factor
        return replace(self, by_row=by_row, spread=spread, event_impact=event_impact, unseen=unseen)

    def plus(self, other: Part) -> InfluenceFunction:
        """Rules learned on the same folds are added fold by fold; otherwise their variances add."""
        assert isinstance(other, InfluenceFunction)
        return replace(
            self,
            by_row=added(self.by_row, other.by_row),
            df=min(self.df, other.df),
            spread=_summed(self.spread, other.spread),
            event_impact=self.event_impact + other.event_impact,
            unseen=_summed(self.unseen, other.unseen),
        ).allowing_for_events()


def _summed(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    shared = {name: first[name] + second[name] for name in first if name in second}
    return {**first, **second, **shared}
