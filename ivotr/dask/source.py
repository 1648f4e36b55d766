"""A Dask frame with its sample, and what was settled on that."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ivotr.core.notes import Note
from ivotr.core.walks import Sums
from ivotr.dask.columns import PartialTable, conventions_of
from ivotr.dask.identity import BucketOrigin, other_rows
from ivotr.dask.passes import Partitions
from ivotr.dask.reading import Reader, RowBlock, Variable, Walk
from ivotr.dask.regimes import Function
from ivotr.dask.sampling import Extent, SamplingPlan, draw_sample
from ivotr.engine.analysis import Analysis
from ivotr.engine.decisions import check_columns
from ivotr.errors import DataError
from ivotr.formulas.expressions import Expression
from ivotr.formulas.syntax import expression
from ivotr.formulas.variables import caller_namespace, resolve
from ivotr.frames.table import Table


@contextmanager
def on_a_sample(whole: bool) -> Iterator[None]:
    """Say, in a message that counts rows, that they are not all the frame's."""
    try:
        yield
    except DataError as error:
        if whole or not re.search(r"\d rows?\b", str(error)):
            raise
        raise type(error)(f"{error} (Rows are counted in a sample of the Dask frame.)") from None


@dataclass(eq=False)
class Source:
    """`sample` is the analysis of the rows that the `sampling` drew."""

    partitions: Partitions
    sampling: SamplingPlan
    sample: Analysis
    extent: Extent
    reader: Reader
    totals: Sums = field(default_factory=Sums)

    @property
    def size(self) -> int:
        """The number of usable rows."""
        return self.extent.usable

    @property
    def origin(self) -> BucketOrigin:
        origin = BucketOrigin.of(self.totals["weights"], self.totals["identity"])
        return replace(origin, anchored=self.sample.estimand.target.anchored)

    @property
    def fraction(self) -> float:
        return self.sample.rows.size / self.size

    def run(self, job: Callable[[RowBlock], Sums], label: str) -> Sums:
        sums = self.partitions.total(Walk(self.reader, job, identify=not self.totals), label)
        self.extent.checksum.check(sums["checksum"], in_order=self.reader.starts is not None)
        self.totals = self.totals or Sums({k: sums[k] for k in sums.keys() & _TOTALS})
        if sums.get("rows") != self.size or not np.allclose(
            sums["weights"], self.totals["weights"]
        ):
            raise other_rows()
        return sums

    def variable(self, text: str, what: str, found: list[Note]) -> tuple[Variable, Table]:
        """Read a column or expression, and give sampled rows that show all its values."""
        names = Table(self.partitions.empty)
        own = Expression(text, True) if text in names.names else expression(text, names.names)
        columns, scope = resolve([own], names, caller_namespace())
        check_columns(columns, self.sample.study, found, what)
        table = self.table(tuple(columns), tuple(columns))
        with on_a_sample(self.fraction == 1):
            return Variable.of(own, table.columns(columns), scope), table

    def function(self, given: Callable[[pd.DataFrame], object]) -> tuple[Function, Table]:
        empty = self.partitions.empty
        labelled = list(empty.select_dtypes("category"))
        table = self.table(tuple(Table(empty).names), tuple(map(str, labelled)))
        return Function.of(given, table, self.sample.study.role_columns), table

    def table(self, columns: tuple[str, ...], watched: tuple[str, ...]) -> Table:
        """Give the sample's usable rows, drawn again if they lack some of the `columns`."""
        sampling, known = self.sampling, self.reader.conventions
        if set(columns) <= set(sampling.columns):
            return PartialTable(self.sample.study.used_frame, known)
        wider = replace(
            sampling, columns=sampling.columns + columns, watched=sampling.watched + watched
        )
        rows = draw_sample(self.partitions, wider)[0]
        conventions = {**conventions_of(Table(rows), watched), **known}
        self.reader = replace(self.reader, conventions=conventions)
        table = PartialTable(rows, conventions)
        return table.take(self.reader.usable.marked(table))


_TOTALS = {"weights", "missing", "weightless", "lacking", "lost", "identity"}
