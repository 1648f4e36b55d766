"""Sum each model's equations, and their derivatives, over a shard."""

from dataclasses import dataclass

import numpy as np

from ivotr.core.arrays import gram
from ivotr.nuisance.equations import link_slope
from ivotr.nuisance.model import Key
from ivotr.scores.values import CERTAIN
from ivotr.shards.models import Models, OnShard
from ivotr.shards.passes import Extremes, Sums
from ivotr.shards.reading import Shard

G_ESTIMATED = ("delta", "gamma")


@dataclass(frozen=True, eq=False)
class EquationSums:
    models: Models

    def __call__(self, shard: Shard) -> Sums:
        here = OnShard(self.models, shard)
        found = Sums({key: self._of_model(here, key) for key in self.models.working})
        scores, weights = here.scores, shard.weights
        delta, moved = scores.fitted("delta").value, (scores.r * scores.uptake).value
        found["delta"] = np.array([weights @ x for x in (delta, np.abs(delta), delta**2)])
        found["misses"] = shard.by_bucket(moved - scores.moved().value * delta)
        found["moved"], found["comparable"] = weights @ moved, weights @ scores.comparable
        here.close()
        return found

    def _of_model(self, here: OnShard, key: Key) -> Sums:
        model, weights = self.models.working[key], here.shard.weights
        x, mean, moment = here.x(key), here.mean(key), here.moment(key)
        a, b, unexplained = moment.a.value, moment.b.value, moment.a - moment.b * mean
        slope = weights * link_slope(model.link, mean)
        found = Sums(
            residuals=here.shard.by_bucket(unexplained.value, x),
            jacobian=gram(x, slope * b),
            mass=weights @ np.abs(b),
            parents=Sums(here.derivatives(x, unexplained)[0]),
        )
        if key.role not in G_ESTIMATED:
            found["rows"], found["events"] = b.sum(), a.sum()
            if model.link == "logit":
                found["deviance"] = -weights @ (a * np.log(mean) + (b - a) * np.log1p(-mean))
                found["contradicted"] = np.sum(np.abs(unexplained.value) > CERTAIN)
            return found
        expected = moment.expected.value
        if key.role == "gamma" and model.terms is None:
            expected = expected * self.models.totals.delta.mean
        found["surprise"] = np.sum((slope * (b - expected)) ** 2)
        if model.terms is not None:
            found["information"] = gram(x, slope * np.abs(expected))
            found["shape"], found["sign"] = (weights * expected) @ x, slope @ expected
            found["clarity"] = Extremes(moment.clarity, moment.clarity)  # All shards agree.
        return found
