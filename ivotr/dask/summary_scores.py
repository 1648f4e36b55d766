"""What one pass sums for a summary, beyond the regimes' values."""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import Array, gram
from ivotr.core.walks import Extremes, Sums
from ivotr.dask.models import BlockModels
from ivotr.dask.values import Scored, charge
from ivotr.engine.analysis import Goal
from ivotr.engine.averaging import outcome_derivatives
from ivotr.engine.propensity import poorly_overlapped
from ivotr.engine.unseen_events import Level, level_sums
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.scores import ZERO
from ivotr.formulas.model_matrix import ModelMatrix


@dataclass(frozen=True, eq=False)
class SummaryScoring:
    """`start` is the sample's projection of the effect on `matrix`, whose columns have `ends`.

    `levels` are those with no events in the sample.
    """

    goal: Goal
    estimand: Estimand
    matrix: ModelMatrix
    start: Array
    ends: Array
    encouraged: float
    levels: list[Level]

    def __call__(self, here: BlockModels) -> Scored:
        row_block, scores = here.row_block, here.scores
        x, own = row_block.basis(self.matrix), row_block.values(self.matrix.matrix_spec)
        (untreated, treated), base = (
            self.estimand.action_scores(scores, "mr"),
            self.estimand.share(scores),
        )
        line = x @ self.start if base is None else base * (x @ self.start)
        unencouraged = scores.assignment()[0] - scores.taking(0) * charge(self.goal, here)
        chance, delta = (scores.fitted(role).value for role in ("instrument", "delta"))
        totals = Sums(
            gram=gram(x, row_block.weights * (1.0 if base is None else base.value)),
            apart=np.array([(own != end).sum(axis=0) for end in self.ends]),
            kept=np.array(
                [row_block.by_bucket((scores.s == s) / row_block.weights) for s in (0, 1)]
            ),
            chance=Extremes(chance.min(), chance.max()),
            extreme=int(poorly_overlapped(chance, self.encouraged).sum()),
            delta=Extremes(delta.min(), delta.max()),
            floored=int(scores.floored.sum()),
            opposed=int((delta * np.sign(scores.delta_spread.mean) < -ZERO).sum()),
        )
        if self.levels:
            moves = outcome_derivatives(treated - untreated, scores.sample.rows)
            totals["levels"] = level_sums(self.levels, own, scores.y.value, moves)
        return {
            "stage": (scores.compliance(), None),
            "unencouraged": (unencouraged, None),
            "modifiers": (treated - untreated - line, x),
        }, totals
