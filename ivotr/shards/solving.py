"""Solve every model's equations on all rows, by Newton steps from the sample's solution.

A step needs only sums, so partitions may be sorted in any way. One pass steps all the models:
each allows for its parents' steps through its derivatives in them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ivotr.analysis.engine import Analysis
from ivotr.core.arrays import Array, gram
from ivotr.nuisance.equations import SATURATED, Root, link_slope
from ivotr.nuisance.model import Key
from ivotr.nuisance.shrinking import freed
from ivotr.scores.values import DeltaSpread
from ivotr.shards.models import Models, OnShard, Totals, Working
from ivotr.shards.passes import Extremes, Sums
from ivotr.shards.reading import Shard
from ivotr.smoothing.terms import for_slopes, penalty_matrix

MOST_PASSES = 8
LONG_STEP = 1.5  # In the linear predictor. Under separation, every step is 1.
NO_CURVATURE = 1e-12
Run = Callable[[Callable[[Shard], Sums], str], Sums]


@dataclass(frozen=True, eq=False)
class Solution:
    """`residuals` has each bucket's part in each model's equations."""

    models: Models
    residuals: dict[Key, Array]
    unsettled: list[Key]

    @property
    def first_stage(self) -> float:
        return self.models.totals.delta.mean


@dataclass(frozen=True, eq=False)
class _Equations:
    """The job that sums the equations and their derivatives."""

    models: Models

    def __call__(self, shard: Shard) -> Sums:
        here = OnShard(self.models, shard)
        found = Sums({key: self._of_model(here, key) for key in self.models.working})
        scores, weights = here.scores, shard.weights
        delta = scores.fitted("delta").value
        found["delta"] = np.array([weights @ x for x in (delta, np.abs(delta), delta**2)])
        found["misses"] = shard.by_bucket((scores.r * scores.uptake - scores.moved() * delta).value)
        found["comparable"] = weights @ scores.comparable
        here.close()
        return found

    def _of_model(self, here: OnShard, key: Key) -> Sums:
        model, weights = self.models.working[key], here.shard.weights
        x, mean, moment = here.x(key), here.mean(key), here.moment(key)
        slope, unexplained = weights * link_slope(model.link, mean), moment.a - moment.b * mean
        found = Sums(
            residuals=here.shard.by_bucket(unexplained.value, x),
            jacobian=gram(x, slope * moment.b.value),
            mass=weights @ np.abs(moment.b.value),
            parents=Sums(here.derivatives(x, unexplained)[0]),
        )
        if model.terms is not None:
            expected = moment.expected.value
            found["information"] = gram(x, slope * np.abs(expected))
            found["shape"], found["sign"] = (weights * expected) @ x, slope @ expected
            found["clarity"] = Extremes(moment.clarity, moment.clarity)  # All shards agree.
        return found


def solve(sample: Analysis, fraction: float, run: Run) -> Solution:
    """The `sample` is the `fraction` of all rows. If that is 1, its models are the answer."""
    models = Models.of(sample, fraction)
    for number in range(1, MOST_PASSES + 1):
        sums = run(_Equations(models), f"Fitting the models, pass {number}")
        unsettled: list[Key] = []
        if fraction < 1:
            models, unsettled = _stepped(models, sums, sample)
        if not unsettled:
            break
    shares = sums["weights"] / sums["weights"].sum()
    residuals = {key: sums[key]["residuals"] for key in models.working}
    centred = {key: each - np.outer(shares, each.sum(axis=0)) for key, each in residuals.items()}
    return Solution(models, centred, unsettled)


def _stepped(models: Models, sums: Sums, sample: Analysis) -> tuple[Models, list[Key]]:
    """Also lists the models that moved by more than their own error."""
    stepped: dict[Key, Working] = {}
    steps: dict[Key, Array] = {}
    unsettled = []
    for key, model in models.working.items():
        own, coef = sums[key], model.root.coef
        gap = own["residuals"].sum(axis=0)
        gap += sum(each.T @ steps[parent] for parent, each in own["parents"].items())
        variance = own["residuals"].T @ own["residuals"]
        away = coef - (0.0 if model.anchor is None else stepped[model.anchor].root.coef)
        penalty = _penalty(model, own, gap + own["jacobian"] @ away, variance)
        system = own["jacobian"] + penalty
        step = _inverse(system, model, NO_CURVATURE * own["mass"]) @ (gap - penalty @ away)
        moved, shortened = own["jacobian"] @ step, _shortened(step, model, key, sample)
        if shortened is not step or moved @ np.linalg.pinv(variance, 1e-10, True) @ moved > len(
            coef
        ):
            unsettled.append(key)
        inverse = _inverse(system, model, SATURATED * own["mass"])
        parents = {parent: inverse @ each.T for parent, each in own["parents"].items()}
        if model.anchor is not None:
            parents[model.anchor] = parents.get(model.anchor, 0.0) + inverse @ penalty
        steps[key] = shortened
        stepped[key] = replace(model, root=Root(coef + shortened, inverse, 0), parents=parents)
    return replace(models, working=stepped, totals=_totals(sums)), unsettled


def _penalty(model: Working, sums: Sums, score: Array, variance: Array) -> Array:
    """Give the penalty of all rows. `score` is the equations' value at what they shrink toward."""
    if model.terms is None:
        return np.zeros((len(score), len(score)))
    information, jacobian = sums["information"], sums["jacobian"]
    score = score - jacobian[0] * score[0] / jacobian[0, 0]
    penalty = penalty_matrix(model.terms, *for_slopes(information, score, variance))
    clarity = sums["clarity"].high
    return np.sign(sums["sign"]) * freed(penalty, sums["shape"], clarity, information[0, 0])


def _inverse(system: Array, model: Working, least: float) -> Array:
    span = np.eye(len(system))[:, : 1 if model.level_only else None]
    values, vectors = np.linalg.eigh(span.T @ system @ span)
    directions = span @ vectors[:, np.abs(values) > least]
    return (directions / values[np.abs(values) > least]) @ directions.T


def _shortened(step: Array, model: Working, key: Key, sample: Analysis) -> Array:
    """Where the sample made a rare level certain, the right step is the log of Newton's."""
    x = np.asarray(sample.nuisance.spec(key).x)[:, : len(step)]
    change = x @ step
    if model.link == "identity" or np.abs(change).max() <= LONG_STEP:
        return step
    excess = np.maximum(np.abs(change), 1.0)
    return (sample.rows.weights * change * (1 + np.log(excess)) / excess) @ x / len(x)


def _totals(sums: Sums) -> Totals:
    total, misses = sums["weights"].sum(), sums["misses"]
    mean, size, square = sums["delta"] / total
    error = np.linalg.norm(misses - misses.sum() * sums["weights"] / total) / total
    spread = DeltaSpread(mean, size, max(square - mean**2, 0.0))
    return Totals(spread, float(error), sums["comparable"] / total)
