"""The nuisance models as coefficients, and the scores that they give on a block of rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.dask.reading import RowBlock
from ivotr.design.assignment import Assignment
from ivotr.design.design import Design
from ivotr.design.rows import Rows
from ivotr.engine.analysis import Analysis
from ivotr.estimands.keys import Key
from ivotr.estimands.sample import Sample
from ivotr.estimands.scores import CERTAIN, DeltaSpread, Scores, signed_probability
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.nuisance import g_estimation
from ivotr.nuisance.equations import Root, fitted_values, link_slope
from ivotr.nuisance.model import Equations, Model, Spec, derivatives, derivatives_of_sums
from ivotr.nuisance.regressions import response_of
from ivotr.nuisance.shrinking import Moment
from ivotr.smoothing.terms import Terms

NEARLY_CERTAIN = 1e-14  # Near the limit of double precision.


@dataclass(frozen=True, eq=False)
class Working:
    """A parametric model. `parents` has its coefficients' derivatives in other models'."""

    matrix: ModelMatrix
    link: str
    root: Root
    parents: dict[Key, Array]
    terms: Terms | None


@dataclass(frozen=True)
class Totals:
    """What the scores need to know of all rows. `comparable` is the share with both arms."""

    delta: DeltaSpread
    delta_error: float
    comparable: float


@dataclass(frozen=True, eq=False)
class Models:
    """All the models, parents first, and all that was settled on the sample."""

    working: dict[Key, Working]
    constants: dict[Key, float]
    totals: Totals
    binary: bool
    complying: tuple[bool, bool]
    may_lack_events: bool
    delta_floor: float
    truncates_delta: bool
    delta_is_a_share: bool

    @classmethod
    def of(cls, analysis: Analysis, fraction: float) -> Models:
        """Start from the fit to a sample, which is the `fraction` of all rows."""
        nuisance, scores, sample = analysis.nuisance, analysis.scores, analysis.nuisance.sample
        working, constants, light = {}, {}, {}
        for key, model in nuisance.models.items():
            spec = nuisance.spec(key)
            if model.root is None:
                constants[key] = float(model.values.value[0])
                continue
            assert spec.matrix is not None and model.equations is not None
            if spec.matrix not in light:
                light[spec.matrix] = without_rows(spec.matrix)
            shrinks = key.role in ("delta", "gamma") and spec.adapts
            working[key] = Working(
                light[spec.matrix],
                model.link,
                Root(model.root.coef, model.equations.inverse * fraction, 0),
                model.equations.parents,
                spec.terms if shrinks else None,
            )
        comparable = sample.rows.mean(_has_both_arms(scores))
        return cls(
            working,
            constants,
            Totals(scores.delta_spread, scores.delta_error * fraction**0.5, comparable),
            sample.binary,
            (sample.all_comply(0), sample.all_comply(1)),
            sample.may_lack_events,
            scores.delta_floor,
            scores.truncates_delta,
            nuisance.adaptive and sample.nearly_one_sided and scores.delta_floor > 0,
        )


def without_rows(matrix: ModelMatrix) -> ModelMatrix:
    """Keep what codes new rows, so that it is light enough to send to every worker."""
    return replace(matrix, own=matrix.own[:1].copy(), basis=np.array(matrix.basis[:1]))


def _has_both_arms(scores: Scores) -> Array:
    return np.abs(signed_probability(scores.fitted("instrument"), scores.s).value) <= CERTAIN


@dataclass(frozen=True, eq=False, kw_only=True)
class _Sample(Sample):
    """A block of rows may hold one arm or one outcome, so it cannot tell what the study is like."""

    models: Models

    @cached_property
    def may_lack_events(self) -> bool:
        return self.models.may_lack_events

    def all_comply(self, arm: int) -> bool:
        return self.models.complying[arm]


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockScores(Scores):
    totals: Totals

    @property
    def delta_spread(self) -> DeltaSpread:
        return self.totals.delta

    @property
    def delta_error(self) -> float:
        return self.totals.delta_error

    @cached_property
    def comparable(self) -> Array:
        return _has_both_arms(self) if self.totals.comparable else np.ones(len(self.s), dtype=bool)

    def where_comparable(self, effect: Tracked) -> Tracked:
        return effect * (self.comparable / (self.totals.comparable or 1.0))


@dataclass(eq=False)
class BlockModels:
    """The `models` in one `row_block`. Each is computed when a score first reads it."""

    models: Models
    row_block: RowBlock
    _fitted: dict[Key, Model] = field(default_factory=dict)

    @cached_property
    def scores(self) -> BlockScores:
        row_block, models, weights = self.row_block, self.models, self.row_block.weights
        design = Design(Assignment(len(weights), weights, weights), Rows.in_order(weights))
        y, t, s = map(row_block.role, ("outcome", "treatment", "instrument"))
        return BlockScores(
            _Sample(y, t, s, models.binary, design, models=models),
            self._values,
            self._values,
            models.delta_floor,
            truncates_delta=models.truncates_delta,
            track=True,
            totals=models.totals,
        )

    def x(self, key: Key) -> Array:
        model = self.models.working[key]
        return self.row_block.basis(model.matrix)[:, : len(model.root.coef)]

    def mean(self, key: Key, shift: Array | None = None) -> Array:
        model = self.models.working[key]
        mean = fitted_values(self.x(key), model.root.coef, model.link, shift)
        # A start can be certain of a row that the sample lacked, and be wrong.
        return mean.clip(NEARLY_CERTAIN, 1 - NEARLY_CERTAIN) if model.link == "logit" else mean

    def moment(self, key: Key) -> Moment:
        if key.role == "delta":
            return g_estimation.delta_moment(self.scores, False)
        if key.role == "gamma":
            assert key.treated is not None
            return g_estimation.gamma_moment(self.scores, key.treated, self._spec(key))
        return response_of(self.scores.sample, key).moment()

    def derivatives(
        self, x: Array | None, values: Tracked
    ) -> tuple[dict[Key, Array], dict[str, Array]]:
        """With `x` None, there is one sum."""
        if x is not None:
            return derivatives(x, values, self.row_block.weights, self._fitted)
        totals, (by_row,) = derivatives_of_sums([values], self.row_block.weights, self._fitted)
        return totals, by_row

    def close(self) -> None:
        """Free the arrays now. The scores refer back to this, so they would linger."""
        self.__dict__.pop("scores", None)

    def _spec(self, key: Key) -> Spec:
        return Spec(
            self.x(key),
            terms=self.models.working[key].terms,
            matrix=self.models.working[key].matrix,
        )

    def _values(self, role: str, t: int | None = None, s: int | None = None) -> Tracked:
        key = Key(role, t, s)
        if key in self.models.constants:
            return Tracked(np.broadcast_to(self.models.constants[key], len(self.row_block.weights)))
        if key not in self._fitted:
            self._fitted[key] = self._model(key)
        return self._fitted[key].values

    def _model(self, key: Key) -> Model:
        model, shift = self.models.working[key], None
        if key.role == "delta":
            design, spec, moment = self.scores.sample.design, self._spec(key), self.moment(key)
            shift = g_estimation.without_own_unit(design, spec, moment, model.root, model.link)
        mean = self.mean(key, shift)
        values = Tracked(mean, {key: link_slope(model.link, mean)})
        if key.role == "delta" and self.models.delta_is_a_share:
            values = values.replaced(mean < 0, 0.0)
        equations = Equations(self.x(key), values, model.root.inverse, model.parents, {})
        return Model("glm", values, equations=equations)
