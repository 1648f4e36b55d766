"""A study whose treatment is a number. A regime says who gets a step more than they did.

With p_s and m_s the means of the dose and the outcome in each arm, the effect of one unit is
``beta = (m_1 - m_0) / (p_1 - p_0)`` (Angrist and Imbens 1995).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.estimands.identification import Assumption, Quantity, Ratios
from ivotr.estimands.indexed import INDEX_LACKS, IndexScores
from ivotr.estimands.instrumented import Instrumented
from ivotr.estimands.keys import Key
from ivotr.estimands.learning import LearningScore, Refiner
from ivotr.estimands.scores import ActionScores, Scores

_BINARY = "needs a binary treatment, and this is a dose."
_MOVERS = (
    "is not identified for those whom the instrument moves along a dose. Use difference(), or "
    "leave target out."
)


class DoseScores(Scores):
    def assigned_mean(self, s: int) -> Tracked:
        """A dose of 0 or 1 has the models of a binary treatment, and so the same `late`."""
        if self.sample.binary_treatment:
            return super().assigned_mean(s)
        design = self.sample.design
        fitted = self.fitted("outcome", s=s if design.index is None else None)
        return design.with_trend(fitted, lambda: self.y.value, s)

    def effect(self) -> Tracked:
        return self.fitted("gamma")

    def effect_residual(self) -> Tracked:
        """``e = Y - m_0 - (T - p_0) beta``."""
        return self.y - self.assigned_mean(0) - self.treatment_residual * self.effect()


class IndexDoseScores(DoseScores, IndexScores):
    pass


@dataclass(frozen=True)
class Dosed(Instrumented):
    """Effects are for `step` units. Action 0 leaves a dose as it was, and action 1 adds a step."""

    step: float = 1.0

    formulas = DoseScores
    no_anchor = "a dose's means already start from those observed"
    complier_assumption = Assumption.MONOTONE_DOSE

    @property
    def effect_models(self) -> Mapping[Key, float]:
        return {Key("gamma"): self.step}

    @property
    def lacks(self) -> Mapping[Quantity, str]:
        return {Quantity.TWO_TREATMENTS: _BINARY}

    @property
    def compliers_lack(self) -> Mapping[Quantity, str]:
        return {**self.lacks, Quantity.LEVELS: _MOVERS}

    def population_assumptions(self, anchored: bool) -> tuple[Assumption, ...]:
        return Assumption.VALID_INSTRUMENT, Assumption.SAME_AT_EVERY_DOSE

    def population_scores(self, scores: Scores, estimator: str, anchored: bool) -> ActionScores:
        """Give ``Gamma_0 = Y`` and ``Gamma_1 = Y + step (beta + r e / delta)``: each (n,).

        For "iw", ``r Y / delta`` stands for the bracket.
        """
        if estimator == "iw":
            return scores.y, scores.y + scores.inverse_weighted(1.0, is_level=False) * self.step
        effect = scores.effect() + scores.weight * scores.effect_residual()
        return scores.y, scores.y + effect * self.step

    def complier_scores(self, scores: Scores, estimator: str) -> ActionScores:
        """Give 0, and `step` times the intention-to-treat score. Only differences are shown."""
        return Tracked(np.zeros(len(scores.s))), scores.intention_to_treat(estimator) * self.step

    def population_learning_score(
        self, scores: Scores, method: str, refiner: Refiner
    ) -> LearningScore:
        """Give `step` times the score of one unit's effect: (n,)."""
        of_a_unit = super().population_learning_score(scores, method, refiner)
        return replace(of_a_unit, values=self.step * of_a_unit.values)

    def complier_learning_score(
        self, scores: Scores, method: str, refiner: Refiner
    ) -> LearningScore:
        """Give `step` times the score of the instrument's effect: (n,)."""
        of_a_unit = super().complier_learning_score(scores, method, refiner)
        return replace(of_a_unit, values=self.step * of_a_unit.values)

    def population_group_effect(self, scores: Scores, group: Array) -> Ratios:
        return self._of_a_step(super().population_group_effect(scores, group))

    def complier_group_effect(self, scores: Scores, group: Array) -> Ratios:
        return self._of_a_step(super().complier_group_effect(scores, group))

    def _of_a_step(self, of_a_unit: Ratios) -> Ratios:
        return [(top * self.step, bottom) for top, bottom in of_a_unit]


class IndexDosed(Dosed):
    """A dose whose instrument has more than two levels."""

    formulas = IndexDoseScores

    @property
    def lacks(self) -> Mapping[Quantity, str]:
        return {**super().lacks, **INDEX_LACKS}
