"""The values of regimes, from as few passes as will give them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ivotr.core.arguments import check_choice
from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked, mixture
from ivotr.core.walks import Sums
from ivotr.dask.means import Buckets, Scoring, Summing
from ivotr.dask.models import BlockModels
from ivotr.dask.regimes import Constant, Observed, Regime, honest
from ivotr.dask.source import Source
from ivotr.engine.analysis import Goal
from ivotr.engine.backend import Valued
from ivotr.engine.request import Request
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.estimands.identification import Quantity
from ivotr.inference.estimate import ROUNDING, Estimate, as_level, quotient
from ivotr.inference.fold_variance import two_actions

Scored = tuple[dict[Hashable, tuple[Tracked, Array | None]], Sums]


@dataclass(frozen=True, eq=False)
class Summed(Valued):
    """For compliers, the `value` is `top` over their share `base`."""

    top: Estimate
    base: Estimate | None


def charge(goal: Goal, here: BlockModels) -> Array | float:
    cost = goal.cost
    return goal.sign * (
        here.row_block.table.column(cost).numbers() if isinstance(cost, str) else cost
    )


@dataclass(frozen=True, eq=False)
class _Scoring:
    requests: Sequence[Request[Regime]]
    goal: Goal
    others: Sequence[Scoring]

    def __call__(self, here: BlockModels) -> Scored:
        row_block, scores, cost = here.row_block, here.scores, charge(self.goal, here)
        found: dict[Hashable, tuple[Tracked, Array | None]] = {}
        totals, decided, arms = Sums(), {}, {}
        for number, each in enumerate(self.requests):
            regime, kind = each.regime, (each.estimand, each.estimator)
            if regime not in decided:
                decided[regime] = regime.treat(row_block)
            if kind not in arms:
                arms[kind] = each.estimand.action_scores(scores, each.estimator)
            treat, (untreated, treated) = decided[regime], arms[kind]
            totals["share", number] = row_block.weights @ treat
            if isinstance(regime, Observed):
                untreated = treated = scores.y
            if (base := each.estimand.share(scores, each.estimator)) is not None:
                found["base", each.estimator] = base, None
            if each.net and self.goal.cost:
                treated = treated - (cost if base is None else base * cost)
            found[number] = (
                mixture(two_actions(honest(regime, row_block, treat)), (untreated, treated)),
                None,
            )
        for other in self.others:
            more, added = other(here)
            found, totals = found | dict(more), totals + added
        return found, totals


@dataclass(eq=False)
class Values:
    """Keeps each value that it has estimated."""

    source: Source
    buckets: Buckets
    _known: dict[Request[Regime], Summed] = field(default_factory=dict)
    _family: object = field(default_factory=object)

    def of(self, requests: Iterable[Request[Regime]]) -> list[Summed]:
        wanted = [self._plain(each) for each in requests]
        if any(each not in self._known for each in wanted):
            self.run(wanted, (), "Valuing the regimes")
        return [self._known[each] for each in wanted]

    def run(
        self, requests: Iterable[Request[Regime]], others: Sequence[Scoring], label: str
    ) -> Sums:
        """Value the regimes, and in the same pass sum some `others`."""
        sample = self.source.sample
        new = [
            each for each in dict.fromkeys(map(self._plain, requests)) if each not in self._known
        ]
        job = Summing(self.buckets.solution.models, _Scoring(new, sample.goal, others))
        sums = self.source.run(job, label)
        for number, each in enumerate(new):
            (top,), base = self.buckets.means(sums["scores"][number]), None
            value = top
            if not each.estimand.has(Quantity.EVERYONE):
                (base,) = self.buckets.means(sums["scores"]["base", each.estimator])
                value = ratio(top, base)
            family = self._family, each.estimand.has(Quantity.EVERYONE)
            value = as_level(value, bool(np.min(sample.study.y) >= 0), family)
            share = sums["share", number] / self.buckets.weights.sum()
            self._known[each] = Summed(value, float(np.round(share, 12)), top, base)
        return sums

    def _plain(self, request: Request[Regime]) -> Request[Regime]:
        sample = self.source.sample
        check_choice("estimator", request.estimator, ("mr", "iw"))
        if request.estimator == "iw" and sample.means_asked == "anchored":
            raise IvotrError("estimator='iw' has only means='paper'. Leave it or means= out.")
        free = not sample.goal.cost or request.regime == Constant(0.0)
        return Request(request.regime, request.estimand, request.net or free, request.estimator)


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    if abs(bottom.estimate) < ROUNDING:
        raise NotIdentifiedError("The share of compliers is 0, so nothing is identified for them.")
    return quotient(top, bottom)
