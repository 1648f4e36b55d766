"""Read a partition as the sample was read, a block of rows at a time."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy import sparse

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.walks import Sums
from ivotr.dask.columns import (
    Convention,
    Conventions,
    PartialTable,
    check_computed_labels,
    conventions_of,
)
from ivotr.dask.identity import column_checksums
from ivotr.dask.units import Hashes, Units, buckets_of_positions, buckets_of_units
from ivotr.dask.usable import UsableRows
from ivotr.data.plan import Plan
from ivotr.data.study import Study
from ivotr.errors import DataError, count
from ivotr.formulas.expressions import Expression
from ivotr.formulas.fitted import State
from ivotr.formulas.matrix_spec import Draft, MatrixSpec
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.formulas.variables import Scope, gaps, single_variable
from ivotr.frames.binary import Coding
from ivotr.frames.columns import Column, check_finite, tidy
from ivotr.frames.table import Table

BLOCK_ROWS = 170_000  # The most that are cleaned and coded at once. It sets a worker's memory.


@dataclass(frozen=True, eq=False)
class Variable:
    """An expression that means the same in every partition. A plain column needs no `matrix_spec`.

    `convention` is how its result was read in the sample.
    """

    expression: Expression
    matrix_spec: MatrixSpec | None
    convention: Convention | None = None

    @classmethod
    def of(cls, expression: Expression, columns: dict[str, Column], scope: Scope) -> Variable:
        """Fix any transforms on the sample's `columns`."""
        if expression.is_column:
            return cls(expression, None)
        present = _present(expression, columns, scope, None)
        columns = {name: column.take(present) for name, column in columns.items()}
        result = single_variable(expression, columns, scope)
        check_computed_labels(expression.text, result.levels() if result.kind == "text" else ())
        matrix_spec = Draft(((expression,),), columns, scope, int(present.sum())).build(True)[0]
        matrix_spec.check_repeatable()
        return cls(expression, matrix_spec, Convention.of(result))

    def read(self, table: Table) -> Column:
        """Compute it, with gaps where its columns have them."""
        expression, matrix_spec = self.expression, self.matrix_spec
        if matrix_spec is None:
            return table.column(expression.text)
        columns = {name: matrix_spec.as_fitted(table.column(name)) for name in matrix_spec.inputs}
        present = _present(expression, columns, matrix_spec.scope, matrix_spec.states)
        if not present.any():
            return tidy(np.full(len(table), np.nan), expression.text)
        columns = {name: column.take(present) for name, column in columns.items()}
        states = matrix_spec.states.get(expression.text, [])
        column = single_variable(expression, columns, matrix_spec.scope, states)
        if not present.all():
            values = column.values.set_axis(np.flatnonzero(present)).reindex(range(len(present)))
            column = replace(tidy(values, expression.text), declared=column.declared)
        return column if self.convention is None else self.convention.applied(column, column.values)


def _present(
    expression: Expression,
    columns: dict[str, Column],
    scope: Scope,
    states: dict[str, list[State]] | None,
) -> Array:
    nowhere = np.zeros(len(next(iter(columns.values())).values), dtype=bool)
    return ~np.any([nowhere, *gaps([expression], columns, scope, states).values()], axis=0)


@dataclass(frozen=True, eq=False)
class Reader:
    """`roles` has each role's variable and labels. Weights are divided by `mean_weight`.

    `starts` has the position in the frame at which each partition starts, and then its end. With
    none, rows are put in buckets by their units' hashes, of which `unit_hashes` may list all.
    """

    plan: Plan
    units: Units
    usable: UsableRows
    conventions: Conventions
    roles: dict[str, tuple[Variable, Coding | None]]
    mean_weight: float
    starts: tuple[int, ...] | None
    unit_hashes: Array | None

    @classmethod
    def of(
        cls,
        study: Study,
        units: Units,
        usable: UsableRows,
        starts: tuple[int, ...] | None,
        clusters: Array | None,
    ) -> Reader:
        conventions = conventions_of(study.table, units.columns)
        plan, table = study.plan, PartialTable(study.used_frame, conventions)
        codings = {"outcome": study.outcome, "treatment": study.treatment}
        codings["instrument"] = study.instrument
        roles = {
            role: (Variable.of(own[0], table.columns(plan.uses[role]), plan.scope), codings[role])
            for role, own in plan.roles.items()
        }
        weights = [table.column(name).numbers().mean() for name in plan.uses["weights"]]
        mean_weight = weights[0] if weights else 1.0
        return cls(plan, units, usable, conventions, roles, mean_weight, starts, clusters)

    def role(self, role: str, table: Table) -> Array:
        variable, coding = self.roles[role]
        column = variable.read(table)
        if coding is not None:
            # Exact labels come first, since encode() takes "t" and "T" for one.
            low, high = (_equal(column.values, label) for label in coding.labels)
            if (low | high).all():
                return 1.0 * high
            return coding.encode(column.values.rename(coding.name), f"The {role}")
        check_finite(values := column.numbers(), column.name)
        return values

    def row_blocks(
        self, partition: pd.DataFrame, number: int, hashes: Hashes
    ) -> Iterator[RowBlock]:
        if self.starts is None:
            buckets = buckets_of_units(hashes.units, self.unit_hashes)
        else:
            buckets = buckets_of_positions(self.starts[number], len(partition), self.starts[-1])
        size = math.ceil(len(partition) / math.ceil(len(partition) / BLOCK_ROWS or 1)) or 1
        for start in range(0, len(partition), size):
            part = slice(start, start + size)
            table = PartialTable(partition.iloc[part], self.conventions)
            yield RowBlock(self, table, hashes, part, buckets[part])


def _equal(values: pd.Series, label: object) -> Array:
    if values.dtype == float and isinstance(label, (int, float)):  # This is much quicker.
        return np.asarray(values.to_numpy() == label)
    return values.isin([label]).to_numpy()


@dataclass(frozen=True, eq=False)
class Walk:
    """Adds up a `job` over a partition's blocks. One with no usable rows only counts its losses.

    With `identify`, it also sums what tells these rows from another analysis's.
    """

    reader: Reader
    job: Callable[[RowBlock], Sums]
    identify: bool

    def __call__(self, partition: pd.DataFrame, number: int) -> Sums:
        reader = self.reader
        try:
            hashes = Hashes(reader.units, partition, number, reader.conventions)
            parts = map(self._sums, reader.row_blocks(partition, number, hashes))
            return reduce(operator.add, parts, Sums(checksum=hashes.checksum))
        except DataError as error:
            raise type(error)(f"In partition {number:,}: {error}") from None

    def _sums(self, row_block: RowBlock) -> Sums:
        if not row_block.usable.any():
            return row_block.losses()
        own = Sums(rows=len(row_block.weights), weights=row_block.by_bucket(1.0))
        if self.identify:
            own["identity"] = row_block.identity()
        return row_block.losses() + own + self.job(row_block)


@dataclass(frozen=True, eq=False)
class RowBlock:
    """A block of rows. Its arrays, and its `table`, hold those of `whole` that are usable.

    They are at some `place` in the partition that has these `hashes`. Units are dealt into buckets,
    whose sums are independent wherever a cluster's rows lie.
    """

    reader: Reader
    whole: PartialTable
    hashes: Hashes
    place: slice
    all_buckets: Array
    _made: dict[object, Array] = field(default_factory=dict)

    @cached_property
    def _lacking(self) -> dict[str, Array]:
        return self.reader.usable.lacking(self.whole)

    @cached_property
    def usable(self) -> Array:
        return self.reader.usable.marked(self.whole, self._lacking)

    @cached_property
    def table(self) -> Table:
        return self.whole.take(self.usable)

    @cached_property
    def units(self) -> Array:
        return self.hashes.units[self.place][self.usable]

    @cached_property
    def weights(self) -> Array:
        for name in self.reader.plan.uses["weights"]:
            return self.table.column(name).numbers() / self.reader.mean_weight
        return np.ones(len(self.table))

    def role(self, role: str) -> Array:
        if role not in self._made:
            self._made[role] = self.reader.role(role, self.table)
        return self._made[role]

    def values(self, matrix_spec: MatrixSpec) -> Array:
        if matrix_spec not in self._made:
            self._made[matrix_spec], complete = matrix_spec.apply(self.table)
            if undefined := int((~complete).sum()):
                raise DataError(f"A covariate is undefined in {count(undefined)}. Drop them.")
        return self._made[matrix_spec]

    def basis(self, matrix: ModelMatrix) -> Array:
        """A basis with no shapes is the first columns of any with some, if that was made first."""
        spec = matrix.matrix_spec
        if (key := (spec, *map(id, matrix.shapes), "basis")) not in self._made:
            self._made[key] = basis = matrix.basis_of(self.values(spec))
            self._made.setdefault((spec, "basis"), basis[:, : len(spec.names) + 1])
        return self._made[key]

    @cached_property
    def buckets(self) -> Array:
        return self.all_buckets[self.usable]

    def by_bucket(self, values: Array | float, x: Array | None = None) -> Array:
        """Sum the weighted `values`, or their products with each column of `x`."""
        weighted = self.weights * values
        if x is None:
            return np.bincount(self.buckets, weighted, sizes.BUCKETS)
        starts, shape = np.arange(len(x) + 1), (sizes.BUCKETS, len(x))
        return sparse.csc_array((weighted, self.buckets, starts), shape) @ self._row_major(x)

    def _row_major(self, x: Array) -> Array:
        """Give the copy that a sparse product would make each time. Most models share their x."""
        place = x.ctypes.data, x.shape, x.strides
        if place not in self._made:
            self._made[place], self._made[place, "kept"] = np.ascontiguousarray(x), x
        return self._made[place]

    def identity(self) -> Sums:
        """Count each arm's rows in each bucket, and hash each column that the formula reads."""
        s, columns = self.role("instrument"), self.table.columns(self.reader.plan.columns)
        arms = [np.bincount(self.buckets[s == k], minlength=sizes.BUCKETS) for k in (0, 1)]
        return Sums(arms=np.array(arms), columns=column_checksums(columns, self.buckets))

    def losses(self) -> Sums:
        """Count the rows that are dropped, and in each bucket those that each arm loses."""
        if self.usable.all():
            return Sums()
        missing = np.any(list(self._lacking.values()), axis=0)
        found = Sums(missing=int(missing.sum()), weightless=int((~self.usable & ~missing).sum()))
        found["lacking"] = Sums(
            {k: int(gap.sum()) for k, gap in self._lacking.items() if gap.any()}
        )
        unplaced = self.reader.usable.gaps_in(self.reader.plan.roles["instrument"][0], self.whole)
        placed = missing & ~np.any(list(unplaced.values()), axis=0)
        if placed.any():
            s = self.reader.role("instrument", self.whole.take(placed))
            buckets = self.all_buckets[placed]
            found["lost"] = np.array([np.bincount(buckets, s == k, sizes.BUCKETS) for k in (0, 1)])
        return found
