"""The nuisance models as coefficients, and the scores that they give on a block of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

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
from ivotr.estimands.scores import CERTAIN, Scores, signed_probability
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.frozen import FrozenModels
from ivotr.nuisance.model import Model, Spec
from ivotr.nuisance.solved import Solved
from ivotr.tall.newton import Trial


@dataclass(frozen=True, eq=False)
class Models:
    """The parametric models of a `trial`, and all that was settled on the sample.

    The `specs` have no rows. `comparable` is the share of rows that could have been in either arm.
    """

    trial: Trial
    constants: dict[Key, float]
    specs: dict[str, Spec]
    comparable: float
    binary: bool
    complying: tuple[bool, bool]
    may_lack_events: bool
    delta_floor: float
    one_sided: bool

    @classmethod
    def of(cls, analysis: Analysis, fraction: float) -> Models:
        """Start from the fit to a sample, which is the `fraction` of all rows."""
        nuisance, scores, sample = analysis.nuisance, analysis.scores, analysis.nuisance.sample
        solved, constants = {}, {}
        for key, model in nuisance.models.items():
            if model.root is None or model.equations is None:
                constants[key] = float(model.values.value[0])
                continue
            start = model.root.start if fraction < 1 else None  # Or its penalty is already final.
            root = replace(model.root, inverse=model.equations.inverse * fraction, start=start)
            solved[key] = Solved(model.link, root, model.equations.parents)
        light = {k.matrix: without_rows(k.matrix) for k in nuisance.specs.values() if k.matrix}
        specs = {
            role: Spec(light[spec.matrix].basis, terms=spec.terms, matrix=light[spec.matrix])
            for role, spec in nuisance.specs.items()
            if spec.matrix is not None
        }
        return cls(
            Trial.of(nuisance, solved, fraction),
            constants,
            specs,
            sample.rows.mean(has_both_arms(scores)),
            sample.binary,
            (sample.all_comply(0), sample.all_comply(1)),
            sample.may_lack_events,
            scores.delta_floor,
            nuisance.one_sided,
        )

    def on(self, row_block: RowBlock) -> Nuisance:
        """Give the models in one block. Each is computed when a score first reads it."""
        weights = row_block.weights
        design = Design(Assignment(len(weights), weights, weights), Rows.in_order(weights))
        y, t, s = map(row_block.role, ("outcome", "treatment", "instrument"))
        return Nuisance(
            sample=_Sample(y, t, s, self.binary, design, models=self),
            formulas=partial(BlockScores, comparable_share=self.comparable),
            specs={
                role: replace(spec, x=row_block.basis(spec.matrix))
                for role, spec in sorted(self.specs.items(), key=lambda k: -k[1].x.shape[1])
                if spec.matrix is not None
            },
            models={
                key: Model("constant", Tracked.constant(value, len(y)))
                for key, value in self.constants.items()
            },
            solved=self.trial.solved,
            summed=self.trial.summed,
            delta_floor=self.delta_floor,
            frozen=FrozenModels(one_sided=self.one_sided),
            folds=0,
            seed=0,
        )


def without_rows(matrix: ModelMatrix) -> ModelMatrix:
    """Keep what codes new rows, so that it is light enough to send to every worker."""
    return replace(matrix, own=matrix.own[:1].copy(), basis=np.array(matrix.basis[:1]))


def has_both_arms(scores: Scores) -> Array:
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
    comparable_share: float

    @property
    def comparable(self) -> Array:
        if "comparable" not in self.memory:
            self.memory["comparable"] = has_both_arms(self) | (self.comparable_share == 0)
        return np.asarray(self.memory["comparable"])

    def where_comparable(self, effect: Tracked) -> Tracked:
        if self.comparable_share == 1 and self.comparable.all():
            return effect
        return effect * (self.comparable / (self.comparable_share or 1.0))


@dataclass(frozen=True, eq=False)
class BlockModels:
    """The models in one `row_block`."""

    nuisance: Nuisance
    row_block: RowBlock

    @property
    def scores(self) -> BlockScores:
        scores = self.nuisance.scores()
        assert isinstance(scores, BlockScores)
        return scores
