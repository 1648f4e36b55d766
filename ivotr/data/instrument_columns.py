"""An instrument's columns by name, in the user's own units, for direct effects on the outcome."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivotr.core.arguments import check_number
from ivotr.core.arrays import Array
from ivotr.data.study import Study
from ivotr.design.instruments import Factor
from ivotr.errors import IvotrError, listing
from ivotr.formulas.matrix_spec import Draft
from ivotr.formulas.variables import single_variable
from ivotr.frames.columns import as_covariate
from ivotr.frames.labels import plain_label

Direct: TypeAlias = "float | Mapping[Any, float] | pd.Series"


@dataclass(frozen=True, eq=False)
class InstrumentColumns(ABC):
    """The k columns Z of an instrument.

    Attributes
    ----------
    name : the instrument, as a sentence has it.
    labels : the k keys that ``direct=`` may have.
    values : what `times` needs of the n rows used.
    """

    name: str
    labels: list[Hashable]
    values: Array

    def times(self, sizes: Array) -> Array:
        """Give ``Z sizes``: (n,), for `sizes` (k,)."""
        return np.asarray(self.values @ sizes)

    def alike(self) -> Array:
        """Give a size of 1 to each column."""
        return np.ones(len(self.labels))

    def sizes(self, direct: Direct) -> Array:
        """Read ``direct=`` as one size for each column. Those that it leaves out have 0."""
        if not isinstance(direct, Mapping | pd.Series):
            check_number("direct, unless it is a dict by the instrument's columns,", direct)
            return direct * self.alike()
        places, sizes = {label: k for k, label in enumerate(self.labels)}, {}
        for label, size in direct.items():
            if label not in places or label in sizes:
                fault = (
                    "twice" if label in sizes else f"but {self.name} has no such column or level"
                )
                raise IvotrError(
                    f"direct= names {label!r}, {fault}. Name each of {listing(self.labels, 12)} "
                    "at most once."
                )
            check_number(f"direct[{label!r}]", size)
            sizes[label] = float(size)
        if not sizes:
            raise IvotrError(f"direct= is empty. Give a size to some of {listing(self.labels)}.")
        return np.array([sizes.get(label, 0.0) for label in self.labels])

    @abstractmethod
    def violations(self, most: int) -> dict[str, tuple[str, Array]]:
        """Give the direct effects that a table shows, by key: each one's cause and sizes (k,).

        Each column also acts alone, if there are several and at `most` so many.
        """

    @property
    @abstractmethod
    def remarks(self) -> list[str]:
        """What a reader of that table must know."""

    def _alone(self, cause: str) -> dict[str, tuple[str, Array]]:
        pairs = zip(self.labels, np.eye(len(self.labels)))
        return {f"direct: {label}": (f"{cause}{label} alone", sizes) for label, sizes in pairs}


class Encouragement(InstrumentColumns):
    """A binary instrument, whose one column marks the level that encourages treatment."""

    def sizes(self, direct: Direct) -> Array:
        check_number(f"direct, the effect of the binary instrument's level {self.name},", direct)
        return super().sizes(direct)

    def violations(self, most: int) -> dict[str, tuple[str, Array]]:
        return {"direct": (self.name, self.alike())}

    @property
    def remarks(self) -> list[str]:
        return []


class Numbers(InstrumentColumns):
    """One or more numeric columns, such as allele counts. `values` is Z itself."""

    def violations(self, most: int) -> dict[str, tuple[str, Array]]:
        if len(self.labels) == 1:
            return {"direct": (f"a unit of {self.labels[0]}", self.alike())}
        alone = self._alone("a unit of ") if len(self.labels) <= most else {}
        return {"direct": ("a unit of every instrument", self.alike()), **alone}

    @property
    def remarks(self) -> list[str]:
        if len(self.labels) == 1:
            return []
        return [
            f"The first row gives all {len(self.labels):,} columns of the instrument the same "
            "direct effect, so it depends on their units and signs, such as which allele is "
            "counted. Pass direct={column: size} for any other pattern."
        ]


class Levels(InstrumentColumns):
    """One factor, whose columns mark its levels. `values` has each row's place among them."""

    def times(self, sizes: Array) -> Array:
        return np.asarray(sizes[self.values])

    def alike(self) -> Array:
        raise IvotrError(
            f"The instrument {self.name} is a factor of {len(self.labels):,} levels, so it has no "
            "one direct effect. Give those of its levels, as in "
            f"sensitivity(direct={{{self.labels[-1]!r}: 0.1}})."
        )

    def violations(self, most: int) -> dict[str, tuple[str, Array]]:
        if len(self.labels) > most:
            self.alike()
        return self._alone(f"{self.name} = ")

    @property
    def remarks(self) -> list[str]:
        return ["Pass direct={level: size} for direct effects of several levels at once."]


def columns_of_instrument(study: Study) -> InstrumentColumns:
    """Rebuild the columns that the study's index was made from, or give its binary instrument."""
    coding, s = study.role("instrument")
    if study.instruments is None:
        return Encouragement(coding.says(), [coding.name], s[:, None])
    # A transform such as scale(z) was learned with any drop-outs among the rows.
    plan, assigned = study.plan, study.kept | study.selection.dropouts
    columns = {k: v.take(assigned) for k, v in study.table.columns(plan.uses["instrument"]).items()}
    kept = study.kept[assigned]
    if not isinstance(study.instruments.instruments, Factor):
        spec, values = Draft(plan.instrument, columns, plan.scope, len(kept)).build()
        return Numbers(coding.name, list(spec.names), values[kept])
    variable = plan.roles["instrument"][0]
    column = single_variable(variable, columns, plan.scope).take(kept)
    column = as_covariate(column) if variable.is_column and column.partly_labelled else column
    codes, seen = pd.factorize(column.values)
    places = {level: place for place, level in enumerate(column.levels())}
    order = np.array([places[plain_label(level)] for level in seen])
    return Levels(coding.name, list(places), order[codes])
