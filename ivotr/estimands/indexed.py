"""A study whose instrument has more than two levels. Its first stage's index stands in for it."""

from collections.abc import Mapping

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.estimands.identification import Assumption, Quantity
from ivotr.estimands.instrumented import Instrumented
from ivotr.estimands.scores import Scores

_NEEDS = "needs a binary instrument, and this one has more levels. Make one, as in I(z > 0)."
INDEX_LACKS = dict.fromkeys((Quantity.ASSIGNMENT, Quantity.TWO_ARMS), _NEEDS)


class IndexScores(Scores):
    """With w the index, r is w - E[w | L] and delta is Cov(w, T | L). No model is split by arm."""

    def contrast(self) -> Tracked:
        """``r = w - E[w | L]``."""
        return self.s - self.fitted("instrument")

    def moved(self) -> Tracked:
        """1, since delta is now the mean of ``r (T - p)`` itself."""
        return Tracked(np.broadcast_to(1.0, len(self.s)))

    def treatment_mean(self, s: int) -> Tracked:
        return self.fitted("treatment")

    treatment_chance = treatment_mean

    def cell_mean(self, t: int, s: int) -> Tracked:
        return self.fitted("outcome", t)

    def in_own_arm(self, low: Tracked, high: Tracked) -> Tracked:
        return low

    def treated_weight(self) -> Tracked:
        """``r p / delta``, where ``p = E[T | L]`` gains its stratum's level."""
        level = self.sample.design.leave_out_stratum_mean(self.treatment_residual.value, 1.0)
        return (self.treatment_mean(0) + level) * self.weight

    def contrast_within(self, group: Array, residual: Tracked) -> Tracked:
        """``g (r - r_g) (e - e_g)``, where r_g and e_g are the means of r and `residual` in the
        group g.
        """

        def centred(values: Tracked) -> Tracked:
            return values - self.sample.rows.mean(group * values.value) / self.sample.rows.mean(
                group
            )

        return centred(self.r) * centred(residual) * group


class Indexed(Instrumented):
    formulas = IndexScores
    complier_assumption = Assumption.MONOTONE_INDEX

    @property
    def lacks(self) -> Mapping[Quantity, str]:
        return INDEX_LACKS

    def population_assumptions(self, anchored: bool) -> tuple[Assumption, ...]:
        further = (Assumption.SAME_GAINS,) if anchored else ()
        return Assumption.VALID_INSTRUMENT, Assumption.ADDITIVE_COMPLIANCE, *further
