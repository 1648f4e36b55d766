"""Estimate the means of scores in one pass, with errors from the buckets' sums."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.calculations import Walks, alone, together
from ivotr.core.tracked import OUTCOME, Sweep, Tracked
from ivotr.core.walks import Sums
from ivotr.dask.models import BlockModels, Models
from ivotr.dask.reading import RowBlock
from ivotr.dask.solving import Solution
from ivotr.design.assignment import Assignment
from ivotr.design.design import Design
from ivotr.design.leverage import Leverage
from ivotr.design.rows import Rows
from ivotr.estimands.keys import Key
from ivotr.inference.estimate import Estimate
from ivotr.inference.event_impact import EventImpact
from ivotr.inference.influence import InfluenceFunction, Origin
from ivotr.inference.sandwich import Sandwich
from ivotr.nuisance.derivatives import (
    cross_products,
    derivative_products,
    derivatives_of_sum,
    room_for_rows,
)
from ivotr.nuisance.model import Equations, Model

MEDIAN_SIZE = 0.6745  # Of a standard normal.
# Gives named scores, each with the columns that it is to be multiplied by, and plain totals.
Scoring = Callable[[BlockModels], tuple[Mapping[Hashable, tuple[Tracked, Array | None]], Sums]]


@dataclass(frozen=True, eq=False)
class Summing:
    """The job that sums some scores, and their derivatives in the models."""

    models: Models
    scoring: Scoring

    def __call__(self, row_block: RowBlock) -> Sums:
        here = BlockModels(self.models.on(row_block), row_block)
        scores, totals = self.scoring(here)
        # A score that is made from others comes after them, and then reuses their derivatives.
        names = sorted(scores, key=lambda name: scores[name][0].depth())
        found = together(len(row_block.weights), *(_summed(here, *scores[k]) for k in names))
        return totals + Sums(scores=Sums(zip(names, found)))


def _summed(here: BlockModels, score: Tracked, x: Array | None) -> Walks[Sums]:
    row_block, weights, models = here.row_block, here.row_block.weights, here.nuisance.models
    values, by_row = np.empty(score.size), room_for_rows(score, outcome=True)

    def derivatives(sweep: Sweep) -> Sums:
        values[sweep.part] = sweep.value(score)
        if x is None:
            found = derivatives_of_sum(sweep, score, weights, models, by_row)
            return Sums({key: each[:, None] for key, each in found.items()})
        return cross_products(sweep, derivative_products(sweep, x, score, weights, models, by_row))

    def by_bucket(values: Array, x: Array | None) -> Array:
        return row_block.by_bucket(values, x).reshape(sizes.BUCKETS, -1)

    found = Sums(gradients=(yield derivatives), parts=by_bucket(values, x))
    if (moves := by_row.get(OUTCOME)) is not None:
        # With random signs, a bucket's sum shows how far an event in one of its rows would reach.
        signs = np.random.default_rng(score.size).choice([-1.0, 1.0], score.size)
        found["reach"] = by_bucket(signs * moves, x)
        found["reaching"] = by_bucket((moves != 0) / weights, None if x is None else 1.0 * (x != 0))
    return found


@dataclass(frozen=True, eq=False)
class Buckets:
    """The buckets as the independent rows of a design, with their `weights`."""

    solution: Solution
    weights: Array
    leverage: Leverage
    event_size: float
    origin: Origin

    @cached_property
    def design(self) -> Design:
        ones = np.ones(len(self.weights))
        return Design(
            Assignment(len(ones), ones, ones), Rows.in_order(ones), leverage=self.leverage
        )

    @cached_property
    def _models(self) -> dict[Key, Model]:
        ones, found = Tracked(np.ones(len(self.weights))), {}
        for key, model in self.solution.models.trial.solved.items():
            sums = self.solution.residuals[key]
            equations = Equations(sums, ones, model.root.inverse, model.parents, {})
            found[key] = Model("glm", ones, equations=equations)
        return found

    def means(self, sums: Sums) -> list[Estimate]:
        """Estimate the mean of a score times each of its columns."""
        total, ones = self.weights.sum(), Tracked(np.ones(len(self.weights)))
        values = sums["parts"].sum(axis=0) / total
        centred = sums["parts"] - np.outer(self.weights, values)
        sandwich = Sandwich.of(centred, [ones], sums["gradients"], self._models, self.design)
        influence = alone(ones.size, sandwich.influence({})) * len(self.weights) / total
        event_impact: Array = np.zeros((len(values), 1))
        if "reach" in sums:
            rows = np.round(sums["reaching"])  # A bucket with one row shows that row's own reach.
            typical = sums["reach"] / np.where(rows > 1, np.sqrt(rows) * MEDIAN_SIZE, 1.0)
            event_impact = typical.T * self.event_size / total
        noises = (
            InfluenceFunction(
                own, self.design, self.origin, self.leverage.df, {}, EventImpact.of(far)
            )
            for own, far in zip(influence, event_impact)
        )
        return [Estimate(float(v), (n.allowing_for_events(),)) for v, n in zip(values, noises)]
