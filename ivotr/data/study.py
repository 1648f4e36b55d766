"""Every part of an analysis, on one set of rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.data.attrition import AttritionTest
from ivotr.data.dropouts import RetentionTerms
from ivotr.data.plan import COVARIATES, RULE, Plan
from ivotr.data.selection import Selection
from ivotr.design.assignment import Assignment
from ivotr.design.cutoff import CutoffDesign, Window
from ivotr.design.design import Design, make_design
from ivotr.design.groups import Within
from ivotr.design.index import Index
from ivotr.design.rows import Rows, shuffle_rows
from ivotr.formulas.matrix_spec import MatrixSpec
from ivotr.formulas.model_matrix import ModelMatrix, Shape
from ivotr.frames.binary import Coding
from ivotr.frames.table import Table
from ivotr.nuisance.censoring import Times
from ivotr.treatments.base import Treatment

LOSS_BY_GROUP = NoteKind(
    "attrition-by-stratum",
    "Who is {lost} depends on the stratum, and the strata are too small "
    "to adjust for that, so the figures may be badly biased. Add covariates that explain why "
    "strata differ, such as the site or starting date.",
)


@dataclass(frozen=True, eq=False)
class Study:
    """The user's data, checked and coded. Arrays hold the rows of `table` where `kept` is true.

    `matrices` has the formula's covariates and each side formula. `rule_inputs` is the
    specification and matrix that a rule sees. `modelled` names the matrices that some model is
    fitted on. `y` means nothing where it is not `seen`. `found` is what was noticed in reading.
    With richer `instruments`, `s` is their index. If some dropped out, `assigned` has the
    instrument and a basis of the covariates for everyone in the `assignment`. If some were
    censored, `followed` is each row's chance of being followed as long as it was, and
    `own_cox_slopes` says whether each treatment had its own in the event's model and the
    censoring's. `added` has the terms from each stage of the search, and `searched` the responses
    that they were sought for: on tall data, in so many `sampled` rows. At a cutoff, the rows are
    the `window`'s, and `s` is their side.
    """

    formula: str
    table: Table
    plan: Plan
    selection: Selection
    outcome_name: str
    y: Array
    seen: Array | None
    times: Times | None
    outcome: Coding | None
    t: Array | None
    treatment: Coding | None
    s: Array | None
    instrument: Coding | None
    assignment: Assignment
    weighted: bool
    matrices: dict[str, ModelMatrix]
    rule_inputs: tuple[MatrixSpec, Array]
    known: dict[str, Array]
    costs: Array | None
    found: list[Note]
    assigned: tuple[Array, Array] | None = None
    retention: RetentionTerms | None = None
    added: Mapping[str, list[Shape]] = field(default_factory=dict)
    searched: Mapping[str, list[str]] = field(default_factory=dict)
    sampled: int | None = None
    instruments: Index | None = None
    attrition_test: AttritionTest | None = None
    followed: Array | None = None
    own_cox_slopes: tuple[bool, ...] = ()
    modelled: tuple[str, ...] = (COVARIATES,)
    window: Window | None = None

    @property
    def kept(self) -> Array:
        return self.selection.kept

    @property
    def weights(self) -> Array:
        return self.assignment.weights[: len(self.y)]

    @property
    def kinds(self) -> dict[str, str]:
        """Say what the outcome, the instrument and each covariate are, as far as models differ."""
        kinds = {
            repr(variable.text): "a factor"
            if variable.text in each.matrix_spec.levels
            else "a number"
            for each in self.matrices.values()
            for variable in each.matrix_spec.variables
        }
        if self.times is None:
            kinds["the outcome"] = "binary" if self.binary else "not binary"
        return kinds | {"the instrument": "binary" if self.instruments is None else "not binary"}

    @property
    def covariate_terms(self) -> list[str]:
        """Label the formulas' terms that are not constant or collinear."""
        return sorted({label for each in self.matrices.values() for label in each.terms.labels})

    @property
    def role_columns(self) -> dict[str, str]:
        return self.plan.role_columns

    @property
    def used_columns(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.plan.uses.values() for name in names))

    @cached_property
    def index(self) -> pd.Index:
        return self.table.index if self.kept.all() else self.table.index[self.kept]

    @property
    def used_frame(self) -> pd.DataFrame:
        return self.table.frame(self.kept)

    @property
    def covariates(self) -> ModelMatrix:
        return self.matrices[COVARIATES]

    @property
    def rule_matrix(self) -> ModelMatrix:
        return self.matrices.get(RULE, self.covariates)

    @property
    def adjusted_columns(self) -> set[str]:
        """The columns that the models use. Those written out need not use the formula's."""
        return {name for key in self.modelled for name in self.matrices[key].matrix_spec.inputs}

    @property
    def readable_columns(self) -> set[str]:
        """Those, and a cost, which has been checked for whether the models need it."""
        return self.adjusted_columns | set(self.plan.uses["cost"])

    @property
    def kind(self) -> Treatment:
        """The kind of treatment."""
        return self.plan.treatment

    @cached_property
    def cut_dose(self) -> tuple[str, Array] | None:
        """The name and values of a number with over two, if the treatment is made by cutting it."""
        names = self.plan.uses.get("treatment", [])
        if len(names) != 1 or (self.window and names == self.plan.uses["instrument"]):
            return None
        column = self.table.column(names[0]).take(self.kept)
        values = self.kind.cut_from(self.role("treatment")[1], column)
        return None if values is None else (names[0], values)

    @property
    def population(self) -> str:
        """Name the people whom every figure is for, if they are not all that the rows stand for."""
        return "" if self.window is None else f"people at the cutoff, {self.plan.at_the_cutoff}"

    @property
    def censored(self) -> int:
        """The number of rows whose time was censored before the horizon."""
        return 0 if self.times is None else int(self.times.censored.sum())

    @property
    def complete(self) -> Array:
        """Mark the rows whose outcome is neither missing nor censored."""
        seen = np.ones(len(self.y), dtype=bool) if self.seen is None else self.seen
        return seen if self.times is None else seen & ~self.times.censored

    @property
    def history(self) -> dict[str, Array]:
        """What had happened before the outcome, by name: the treatment, then the instrument."""
        treatment = None if self.t is None else self.kind.split_at_zero(self.t)
        given = {"treatment": treatment, "instrument": self.s}
        return {self.name_of(role): values for role, values in given.items() if values is not None}

    @property
    def treatment_columns(self) -> int:
        """The number of columns that open the `history`, and are crossed with the rest."""
        return len(self.treated_labels.labels) - 1

    @property
    def instrument_cells(self) -> Array | None:
        """Each row's level of the instrument, unless that is treated as numbers."""
        return self.s if self.instruments is None else None

    @property
    def instrument_slopes(self) -> list[Array]:
        """The numbers that stand for an instrument with no cells."""
        return [] if self.instruments is None else [self.role("instrument")[1]]

    def attrition_notes(self, lost: str, residual: Array) -> list[Note]:
        """`residual` is that of a model of missingness, for the rows kept or for all assigned."""
        if not self.assignment.labels:
            return []
        x = np.column_stack([self.covariates.basis, *self.history.values()])
        outcome = Within.of(x, self.weights * self.complete, None)(self.y) * self.complete
        arms = self.role("instrument")[1] if self.assigned is None else self.assigned[0]
        follows = self.assignment.attrition_follows_strata(residual, arms[: len(residual)], outcome)
        return [LOSS_BY_GROUP(lost=lost)] if follows else []

    def shuffled(self, seed: int) -> Rows:
        parts = self.y, self.t, self.s, self.seen
        roles = [part.astype(float, copy=False) for part in parts if part is not None]
        modelled = dict.fromkeys(matrix for key, matrix in self.matrices.items() if key != RULE)
        bases = (matrix.basis for matrix in modelled)
        return shuffle_rows(
            [*roles, *self.known.values()], bases, self.assignment, seed, self.costs
        )

    def design(self, rows: Rows, role: str, given: ModelMatrix) -> Design:
        """The `role` is as good as random `given` some terms, and any strata."""
        assigned, basis = self.assigned or (self.role(role)[1], given.basis)
        if self.window is not None:
            return CutoffDesign.of(self.assignment, rows, self.window, assigned, basis)
        return make_design(
            self.assignment,
            rows,
            assigned,
            basis,
            self.instruments,
            self.plan.choices.logistic_in_strata,
        )

    @cached_property
    def binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    def role(self, name: str) -> tuple[Coding, Array]:
        """Give the coding and values of the "treatment" or the "instrument", which must exist."""
        coding, values = (
            (self.treatment, self.t) if name == "treatment" else (self.instrument, self.s)
        )
        assert coding is not None and values is not None
        return coding, values

    def name_of(self, role: str) -> str:
        """Give the user's name for the "outcome", "treatment" or "instrument"."""
        coding = {"treatment": self.treatment, "instrument": self.instrument}.get(role)
        return self.outcome_name if role == "outcome" else coding.name if coding else role

    @property
    def treated_labels(self) -> Coding:
        """The labels that a regime's decisions are given in."""
        return self.treatment or Coding("treat", (0, 1))

    def with_instrument_flipped(self) -> Study:
        """Swap the instrument's levels, and the known values that refer to them."""
        coding, values = self.role("instrument")
        known = {key: 1 - v if key == "instrument" else -v for key, v in self.known.items()}
        assigned = self.assigned and (1 - self.assigned[0], self.assigned[1])
        return replace(
            self, s=1 - values, instrument=coding.flipped(), known=known, assigned=assigned
        )
