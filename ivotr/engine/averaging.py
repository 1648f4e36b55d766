"""Estimate the means of several scores together, so that they share their walks over the rows.

One walk gives the means and their derivatives in the models. The sandwich needs those, and so
takes a second.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.calculations import Walks
from ivotr.core.computed import filled
from ivotr.core.tracked import OUTCOME, Sweep, Tracked
from ivotr.core.walks import Extremes, Sums
from ivotr.design.rows import Rows
from ivotr.errors import NotIdentifiedError
from ivotr.inference.deferred import Batch, Deferred
from ivotr.inference.estimate import ROUNDING, Estimate
from ivotr.inference.event_impact import EventImpact
from ivotr.inference.influence import InfluenceFunction, Origin
from ivotr.inference.sandwich import Sandwich
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.derivatives import derivatives_of_sum, room_for_rows


@dataclass(frozen=True, eq=False)
class Mean:
    """Asks for ``mean[score]``, or ``mean[score] / mean[base]``. It is passed through `finish`."""

    score: Tracked
    base: Tracked | None = None
    finish: Callable[[Estimate], Estimate] = lambda estimate: estimate


@dataclass(frozen=True, eq=False)
class _Summed:
    """A `score` and its `mean`, with the `derivatives` of its sum in models, and `by_row` in the
    rest. No row's weighted derivative in its outcome is over `reach`.
    """

    score: Tracked
    mean: float
    derivatives: Mapping[Any, Array]
    by_row: dict[Any, Array]
    reach: float

    def centred(self, base: "_Summed", scale: float) -> "_Summed":
        """Give ``(score - v base) / scale``, with ``v = mean / scale`` as its `mean`."""
        v = self.mean / scale

        def combined(first: Mapping[Any, Array], second: Mapping[Any, Array]) -> dict[Any, Any]:
            if not second and scale == 1:
                return dict(first)
            keys = {**first, **second}
            return {k: (first.get(k, 0.0) - v * second.get(k, 0.0)) / scale for k in keys}

        return _Summed(
            (self.score - base.score * v) / scale,
            v,
            combined(self.derivatives, base.derivatives),
            combined(self.by_row, base.by_row),
            (self.reach + abs(v) * base.reach) / abs(scale),
        )


def estimate_means(
    wanted: Sequence[Mean], nuisance: Nuisance, origin: Origin, defer: bool = False
) -> Walks[list[Estimate]]:
    """Give each mean with its sandwich error. With `defer`, long data keep no row's influence.

    A ratio v has the influence of ``(score - v base) / mean[base]``, by the delta method.
    """
    design, rows = nuisance.sample.design, nuisance.sample.rows
    defer = defer and len(rows) > sizes.MOST_HELD and design.adds_by_row
    ones, found = Tracked.constant(1.0, len(rows)), []
    for start in range(0, len(wanted), sizes.MEANS_AT_ONCE):
        group = wanted[start : start + sizes.MEANS_AT_ONCE]
        summed = yield from _summed([k for e in group for k in (e.score, e.base or ones)], nuisance)
        centred = []
        for each in group:
            base = summed[each.base or ones]
            scale = 1.0 if each.base is None else _compliers_share(base.mean, nuisance)
            centred.append(summed[each.score].centred(base, scale))
        impacts = [_event_impact(each, nuisance) for each in centred]
        influences = yield from _influences(centred, nuisance, defer)
        for each, own, influence, impact in zip(group, centred, influences, impacts):
            noise = InfluenceFunction(influence, design, origin, design.leverage.df, {}, impact)
            found.append(each.finish(Estimate(own.mean, (noise.allowing_for_events(),))))
    return found


def _summed(scores: Sequence[Tracked], nuisance: Nuisance) -> Walks[dict[Tracked, _Summed]]:
    design, rows = nuisance.sample.design, nuisance.sample.rows
    # A score that is made from others comes after them, and then reuses their derivatives.
    parts = {k: design.contribution(k) for k in sorted(dict.fromkeys(scores), key=Tracked.depth)}
    by_row = {k: room_for_rows(each, len(rows) <= sizes.TALL) for k, each in parts.items()}
    each_weight = rows.each(rows.weights)

    def totals(sweep: Sweep) -> Sums:
        found = Sums()
        for k, score in parts.items():
            found[k] = derivatives_of_sum(sweep, score, rows.weights, nuisance.models, by_row[k])
            found[k]["total"] = sweep.value(rows.weights) @ sweep.value(score)
            if OUTCOME in score.keys:
                moves = sweep.partials(score)[OUTCOME] * sweep.value(each_weight)
                found[k][OUTCOME] = Extremes.of(moves)
        return found

    sums, summed = (yield totals), {}
    for k, score in parts.items():
        total, moves = sums[k].pop("total"), sums[k].pop(OUTCOME, Extremes(0.0, 0.0))
        summed[k] = _Summed(score, float(total) / len(rows), sums[k], by_row[k], float(moves.size))
    return summed


def _event_impact(centred: _Summed, nuisance: Nuisance) -> EventImpact:
    rows = nuisance.sample.rows
    if (moves := centred.by_row.pop(OUTCOME, None)) is not None:
        impact = EventImpact.of(moves * rows.each(rows.weights))
    elif centred.reach:
        impact = EventImpact(centred.reach, {partial(outcome_derivatives, centred.score, rows): 1})
    else:
        return EventImpact()
    return impact * (nuisance.sample.event_size / len(rows))


def _influences(
    centred: Sequence[_Summed], nuisance: Nuisance, defer: bool
) -> Walks[Sequence[Array | Deferred]]:
    def stacked(parts: list[Mapping[Any, Array]]) -> dict[Any, Array]:
        zeros = {key: np.broadcast_to(0.0, len(v)) for each in parts for key, v in each.items()}
        return {
            key: np.array([each.get(key, zero) for each in parts]) for key, zero in zeros.items()
        }

    gradients = {key: v.T for key, v in stacked([each.derivatives for each in centred]).items()}
    scores, design = [each.score for each in centred], nuisance.sample.design
    sandwich = Sandwich.of(None, scores, gradients, nuisance.models, design)
    if not defer:
        return list((yield from sandwich.influence(stacked([each.by_row for each in centred]))))
    return (yield from Batch.of(sandwich)).members()


def _compliers_share(share: float, nuisance: Nuisance) -> float:
    """Pass on the mean of a ratio's base, or refuse if that is 0."""
    if abs(share) < ROUNDING * min(nuisance.sample.dose_range, 1.0):
        raise NotIdentifiedError("The share of compliers is 0, so nothing is identified for them.")
    return share


def outcome_derivatives(score: Tracked, rows: Rows) -> Array:
    """Give the weighted derivative of a score in one person's outcome."""
    moves = filled((len(rows),), lambda part: Sweep(part).partials(score)[OUTCOME])
    return moves * rows.each(rows.weights)
