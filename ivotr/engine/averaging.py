"""Estimate the means of several scores together, so that they share their walks over the rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.tracked import OUTCOME, Tracked, sweeps
from ivotr.design.rows import Rows
from ivotr.errors import NotIdentifiedError
from ivotr.inference.estimate import ROUNDING, Estimate
from ivotr.inference.event_impact import EventImpact
from ivotr.inference.influence import InfluenceFunction, Origin
from ivotr.inference.sandwich import mean_influences
from ivotr.nuisance.cache import Nuisance


@dataclass(frozen=True, eq=False)
class Mean:
    """Asks for ``mean[score]``, or ``mean[score] / mean[base]``. It is passed through `finish`."""

    score: Tracked
    base: Tracked | None = None
    finish: Callable[[Estimate], Estimate] = lambda estimate: estimate


def estimate_means(wanted: Sequence[Mean], nuisance: Nuisance, origin: Origin) -> list[Estimate]:
    """Give each mean with its sandwich error.

    A ratio v has the influence of ``(score - v base) / mean[base]``, by the delta method.
    """
    starts = range(0, len(wanted), sizes.MEANS_AT_ONCE)
    groups = (wanted[start : start + sizes.MEANS_AT_ONCE] for start in starts)
    return [each for group in groups for each in _together(group, nuisance, origin)]


def _together(wanted: Sequence[Mean], nuisance: Nuisance, origin: Origin) -> Iterator[Estimate]:
    design, rows = nuisance.sample.design, nuisance.sample.rows
    scores = [part for each in wanted for part in (each.score, each.base) if part is not None]
    mean_of, estimates, centred = dict(zip(scores, design.means(scores))), [], []
    for each in wanted:
        if each.base is None:
            estimates.append(mean_of[each.score])
            centred.append(each.score - estimates[-1])
        else:
            scale = _compliers_share(mean_of[each.base], nuisance)
            estimates.append(mean_of[each.score] / scale)
            centred.append((each.score - each.base * estimates[-1]) / scale)
    centred = [design.contribution(each) for each in centred]
    influences, in_outcome = mean_influences(centred, nuisance.models, design)
    for place, each in enumerate(wanted):
        impact = EventImpact()
        if (moves := in_outcome[place]) is not None:
            moves *= rows.each(rows.weights)
            impact = EventImpact.of(moves, partial(outcome_derivatives, centred[place], rows))
            impact *= nuisance.sample.event_size / len(rows)
        noise = InfluenceFunction(influences[place], design, origin, design.leverage.df, {}, impact)
        yield each.finish(Estimate(estimates[place], (noise.allowing_for_events(),)))


def _compliers_share(share: float, nuisance: Nuisance) -> float:
    """Pass on the mean of a ratio's base, or refuse if that is 0."""
    if abs(share) < ROUNDING * min(nuisance.sample.dose_range, 1.0):
        raise NotIdentifiedError("The share of compliers is 0, so nothing is identified for them.")
    return share


def outcome_derivatives(score: Tracked, rows: Rows) -> Array:
    """Give the weighted derivative of a score in one person's outcome."""
    moves = np.concatenate([sweep.partials(score)[OUTCOME] for sweep in sweeps(len(rows))])
    return moves * rows.each(rows.weights)
