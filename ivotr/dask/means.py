"""Estimate the means of scores in one pass, with errors from the buckets' sums."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import OUTCOME, Tracked
from ivotr.dask.models import BlockModels, Models
from ivotr.dask.passes import Sums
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
from ivotr.inference.sandwich import influence_pieces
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
        here = BlockModels(self.models, row_block)
        scores, totals = self.scoring(here)
        found = Sums({name: _summed(here, *each) for name, each in scores.items()})
        here.close()
        return totals + Sums(scores=found)


def _summed(here: BlockModels, score: Tracked, x: Array | None) -> Sums:
    row_block, (gradients, row_derivatives) = here.row_block, here.derivatives(x, score)
    x = np.ones((score.size, 1)) if x is None else x
    found = Sums(parts=row_block.by_bucket(score.value, x), gradients=Sums(gradients))
    if (moves := row_derivatives.get(OUTCOME)) is not None:
        # With random signs, a bucket's sum shows how far an event in one of its rows would reach.
        signs = np.random.default_rng(score.size).choice([-1.0, 1.0], score.size)
        found["reach"] = row_block.by_bucket(signs * moves, x)
        found["reaching"] = row_block.by_bucket((moves != 0) / row_block.weights, 1.0 * (x != 0))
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
        for key, model in self.solution.models.working.items():
            sums = self.solution.residuals[key]
            equations = Equations(sums, ones, model.root.inverse, model.parents, {})
            found[key] = Model("glm", ones, equations=equations)
        return found

    def means(self, sums: Sums) -> list[Estimate]:
        """Estimate the mean of a score times each of its columns."""
        total, ones = self.weights.sum(), Tracked(np.ones(len(self.weights)))
        values = sums["parts"].sum(axis=0) / total
        centred = sums["parts"] - np.outer(self.weights, values)
        pieces = influence_pieces(centred, [ones], sums["gradients"], {}, self._models, self.design)
        influence = np.hstack(list(pieces)) * len(self.weights) / total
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
