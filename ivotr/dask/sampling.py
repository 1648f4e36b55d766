"""Draw the sample on which codings and terms are chosen.

A random sample can miss a rare level, a stray value or a spline's ends. So each partition also
offers witnesses: a row for each level of a column, or for its extremes. Those that show what the
sample lacks join it, and bad input then gets its usual message.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.thresholds import FEW_VALUES
from ivotr.dask.columns import Conventions, PartialTable
from ivotr.dask.identity import Checksum
from ivotr.dask.joining import joined_frames
from ivotr.dask.passes import Partitions
from ivotr.dask.units import Hashes, Sampler, Units, few_clusters, picked
from ivotr.dask.usable import UsableRows
from ivotr.data.plan import Plan
from ivotr.formulas.limits import MAX_COLUMNS
from ivotr.frames.table import Table


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """A draw that keeps the `columns`, and has witnesses for those `watched`.

    Witnesses are `usable` rows; or until it is known which those are, any rows.
    """

    plan: Plan
    units: Units
    sampler: Sampler
    columns: tuple[str, ...]
    watched: tuple[str, ...]
    usable: UsableRows | None
    conventions: Conventions

    def __call__(self, partition: pd.DataFrame, number: int) -> Draw:
        hashes = Hashes(self.units, partition, number, self.conventions)
        rows, units = hashes.rows, hashes.units
        order = np.argsort(rows)
        frame = picked(partition, self.columns).iloc[order]
        drawn = self.sampler.drawn(rows, units)[order]
        representatives, usable = self.representatives(frame)
        clusters = None if self.units.cluster is None else few_clusters(units)
        extent = Extent((len(frame),), usable, hashes.checksum, clusters)
        return Draw(self, [frame[drawn]], frame.iloc[representatives], extent)

    def representatives(
        self, frame: pd.DataFrame, spared: tuple[str, ...] = ()
    ) -> tuple[Array, int]:
        """Find the first usable rows that show each level or extreme, and count the usable."""
        table, usable = PartialTable(frame, self.conventions), np.arange(len(frame))
        if self.usable is not None:
            usable = usable[self.usable.marked(table)]
        if len(usable) == 0:
            return usable, 0
        among = slice(None) if len(usable) == len(frame) else usable  # A slice copies nothing.
        found = np.concatenate([[0], *self._firsts(table, among, spared)])
        return usable[np.unique(found)], len(usable)

    def _firsts(
        self, table: PartialTable, usable: Array | slice, spared: tuple[str, ...]
    ) -> Iterator[Array]:
        plan, cells = self.plan, np.zeros(len(table), dtype=int)[usable]
        computed = {name for v in plan.covariates if not v.is_column for name in v.names()[0]}
        for name in (name for name in self.watched if name not in spared):
            column = table.column(name)
            # Every spelling gets a witness, since the sample decides which are one label.
            values = (table.raw(name) if column.kind == "text" else column.values).iloc[usable]
            labelled = column.kind == "text" or column.declared is not None or name in computed
            most = MAX_COLUMNS if labelled or name not in self.units.columns else FEW_VALUES
            if values.iloc[: 2 * most].nunique() <= most:
                codes, levels = pd.factorize(values, use_na_sentinel=False)
                if len(levels) <= most:
                    yield _first_of_each(codes)
                    if name in plan.role_columns:
                        cells = cells * len(levels) + codes
                    continue
            yield _first_of_some(values, most + 1 if column.kind == "text" else FEW_VALUES + 1)
            yield np.array([column.missing[usable].argmax()])
            if column.kind != "text":
                numbers = column.numbers()[usable]
                yield np.array([np.nanargmin(numbers), np.nanargmax(numbers)])
        yield _first_of_each(cells)


def _first_of_each(codes: Array) -> Array:
    return np.flatnonzero(~pd.Series(codes).duplicated().to_numpy())


def _first_of_some(values: pd.Series, count: int) -> Array:
    """Find the first rows that show `count` different values."""
    head = values.iloc[: 2 * count]
    return _first_of_each(pd.factorize(head if head.nunique() >= count else values)[0])[:count]


@dataclass(frozen=True, eq=False)
class Extent:
    """Some partitions' `lengths`, their number of `usable` rows, and all their rows' `checksum`.

    `unit_hashes` lists the clusters' hashes, if there are few enough for each to have its own
    bucket.
    """

    lengths: tuple[int, ...]
    usable: int
    checksum: Checksum
    unit_hashes: Array | None

    def __add__(self, other: Extent) -> Extent:
        return Extent(
            self.lengths + other.lengths,
            self.usable + other.usable,
            self.checksum + other.checksum,
            few_clusters(self.unit_hashes, other.unit_hashes),
        )


@dataclass(frozen=True, eq=False)
class Draw:
    """The rows `drawn` from some partitions, and their `representatives`."""

    sampling: SamplingPlan
    drawn: list[pd.DataFrame]
    representatives: pd.DataFrame
    extent: Extent

    def __add__(self, other: Draw) -> Draw:
        both = joined_frames([self.representatives, other.representatives])
        fewer = both.iloc[self.sampling.representatives(both)[0]]
        return Draw(self.sampling, self.drawn + other.drawn, fewer, self.extent + other.extent)


def draw_sample(partitions: Partitions, sampling: SamplingPlan) -> tuple[pd.DataFrame, Extent]:
    """Give the sample, and the extent of the whole frame."""
    draw = partitions.total(sampling, "Drawing a sample")
    size, both = sum(map(len, draw.drawn)), joined_frames([*draw.drawn, draw.representatives])
    # An extreme outcome would show nothing new, and could sway a rule.
    table = Table(both.iloc[:size])
    varied = tuple(n for n in sampling.plan.uses["outcome"] if table.column(n).values.nunique() > 2)
    numeric = tuple(name for name in varied if table.column(name).kind != "text")
    spared = () if sampling.usable is None else numeric
    kept = np.union1d(np.arange(size), sampling.representatives(both, spared)[0])
    return both.iloc[kept].reset_index(drop=True), draw.extent
