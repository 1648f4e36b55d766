"""Turn the scores of several arms into estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ivotr.arms.scores import ArmScores
from ivotr.core.arguments import check_choice, check_number
from ivotr.core.arrays import Array
from ivotr.core.thresholds import WEAK_F
from ivotr.data.arms import ArmsStudy
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.request import Request
from ivotr.errors import IvotrError
from ivotr.inference.estimate import Estimate, with_spread
from ivotr.inference.fold_variance import Decisions, spread_of_choices
from ivotr.nuisance.frozen import FrozenModels
from ivotr.treatments.arms import LevelCoding


@dataclass(frozen=True)
class ArmsGoal(Goal):
    """Each arm has one of the `costs`, and draws one of the `prices` from any budget.

    `cost` is the largest cost in size, and so 0 if there is none.
    """

    costs: tuple[float, ...] = ()
    prices: tuple[float, ...] = ()

    @classmethod
    def of(
        cls,
        arms: LevelCoding,
        maximize: bool = True,
        cost: Any = 0.0,
        budget: float | None = None,
        prices: Any = None,
    ) -> ArmsGoal:
        """One number is the cost of every arm but the reference. Their default price is 1."""
        if isinstance(cost, str):
            raise IvotrError(
                "cost= as a column cannot be used with Arms(). Give each arm's, as {label: cost}."
            )
        others = [float(arm != arms.reference) for arm in range(len(arms.labels))]
        by_default = (cost and not isinstance(cost, Mapping)) or (
            budget is not None and len(prices or ()) < len(others)
        )
        if arms.arbitrary and by_default:
            raise IvotrError(
                f"A cost or budget falls on every arm but the reference, and the labels of "
                f"{arms.name!r} do not say which that is. Write Arms(..., reference=)."
            )
        if isinstance(cost, Mapping):
            costs = _by_arm("cost", cost, arms, [0.0] * len(others))
        else:
            costs = tuple(cost * each for each in others)
        drawn = _by_arm("prices", prices or {}, arms, others)
        if budget is not None and budget < min(drawn):
            raise IvotrError(
                f"budget={budget:g} is under the lowest price, {min(drawn):g}. Raise it."
            )
        return cls("mr", maximize, max(map(abs, costs)), budget, costs, drawn)


def _by_arm(
    name: str, given: Mapping[Any, Any], arms: LevelCoding, defaults: list[float]
) -> tuple[float, ...]:
    found: dict[int, float] = {}
    for label, value in given.items():
        check_number(f"{name}[{label!r}]", value)
        if (arm := arms.level_of(label, f"In {name}=, {{}}")) in found:
            raise IvotrError(f"{name}= names {arms.says(arm)} twice. Give it once.")
        found[arm] = float(value)
    return tuple(found.get(arm, default) for arm, default in enumerate(defaults))


@dataclass(eq=False, kw_only=True)
class ArmsAnalysis(Analysis):
    """Its `nuisance` holds only the models of missing outcomes.

    Attributes
    ----------
    strengths : each pair of arms' conditional F.
    chosen : the penalties and the floor.
    """

    study: ArmsStudy
    goal: ArmsGoal
    arm_scores: ArmScores
    strengths: dict[tuple[int, int], float]
    chosen: FrozenModels
    _single: dict[int, Estimate] = field(default_factory=dict)

    @property
    def arms(self) -> LevelCoding:
        return self.study.arms

    @property
    def least_f(self) -> float:
        """The weakest pair's conditional F. It is infinite if everyone complies."""
        return min(self.strengths.values())

    @property
    def weak(self) -> bool:
        return self.least_f < WEAK_F

    @property
    def floor(self) -> float:
        assert self.chosen.floors is not None
        return max(self.chosen.floors.relative, self.chosen.floors.truncation)

    @property
    def charges(self) -> Array:
        """What each arm takes off the outcome: (K,)."""
        return self.goal.sign * np.array(self.goal.costs)

    def indicators(self, arms: Array) -> Array:
        """Turn each row's arm (..., n) into probabilities: (..., n, K)."""
        return np.eye(len(self.arms.labels))[arms.astype(int)]

    def constant(self, share: float) -> Decisions:
        """Give everyone one arm, whose number stands in place of the `share` treated."""
        one = self.indicators(np.array(share))
        return Decisions(np.broadcast_to(one, (len(self.rows), len(one))))

    def as_observed(self) -> Decisions:
        return Decisions(self.indicators(self.study.taken), observed=True)

    def shares(self, decisions: Decisions) -> Array:
        """Give the weighted share in each arm (K,): for a learned rule, the printed one's."""
        given = (
            decisions.probabilities
            if decisions.printed is None
            else self.indicators(decisions.printed)
        )
        totals = self.rows.weights @ given
        return np.asarray(totals / totals.sum())

    def share_treated(self, decisions: Decisions) -> float:
        return float(1 - self.shares(decisions)[self.arms.reference])

    def values(self, requests: Sequence[Request[Decisions]]) -> list[Estimate]:
        return [self._of_regime(each.regime, each.estimator, each.net) for each in requests]

    def _of_regime(self, decisions: Decisions, estimator: str, net: bool) -> Estimate:
        """The value of d: ``mean[sum_t d_t (Gamma_t - charge_t)]``. As observed, Gamma_t is Y."""
        check_choice("estimator", estimator, ("mr", "iw"))
        if estimator == "iw":
            raise IvotrError("estimator='iw' cannot be used with Arms(). Leave it out.")
        given, charges = decisions.probabilities, self.charges * net
        if decisions.observed:
            return self._level(self.mean(self.scores.y - given @ charges))
        if not decisions.by_fold and given[0].max() == 1 and (given == given[0]).all():
            arm = int(given[0].argmax())
            return self.single(arm) - charges[arm] if charges[arm] else self.single(arm)
        estimate = self._level(self.mean(self.arm_scores.regime(given) - given @ charges))
        if not decisions.by_fold:
            return estimate
        spread = spread_of_choices(decisions, self.arm_scores.by_arm - charges, self.rows)
        return with_spread(estimate, spread)

    def single(self, arm: int) -> Estimate:
        """The value of giving everyone one `arm`, before cost."""
        if arm not in self._single:
            score = self.arm_scores.regime(self.constant(arm).probabilities)
            self._single[arm] = self._level(self.mean(score))
        return self._single[arm]

    @cached_property
    def effects(self) -> dict[int, Estimate]:
        """Each other arm's average effect against the reference, before cost."""
        return {
            arm: self.single(arm) - self.single(self.arms.reference) for arm in self.arms.order[1:]
        }
