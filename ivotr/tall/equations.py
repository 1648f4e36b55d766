"""Sum all the models' equations, and their derivatives, in one walk over some rows."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Sweep, walk
from ivotr.core.walks import Extremes, Sums
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import CERTAIN
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.derivatives import Product, cross_products, derivative_products
from ivotr.nuisance.equations import link_slope
from ivotr.nuisance.solved import solved_mean

G_ESTIMATED = ("delta", "gamma")


class _Equations:
    """One model's ``sum w x e``, with ``e = a - b h(x'beta)``, at its `Solved` coefficients."""

    def __init__(self, trial: Nuisance, key: Key) -> None:
        self.trial, self.key, self.link = trial, key, trial.solved[key].link
        self.x, self.mean = solved_mean(trial, key, trial.spec(key))
        self.moment = trial.moment(key)
        self.residual = self.moment.a - self.moment.b * self.mean
        self.shrinks = key.role in G_ESTIMATED and trial.spec(key).adapts

    def products(self, sweep: Sweep, weights: Array) -> dict[Any, Product]:
        """List its negative Jacobian, its derivatives in its parents, and what a penalty needs."""
        x, all_weights = self.x, self.trial.sample.rows.weights
        wanted: dict[Any, Product] = {}
        wanted |= derivative_products(sweep, x, self.residual, all_weights, self.trial.models, {})
        slope = self._slope(sweep, weights)
        wanted["jacobian"] = x, slope * sweep.value(self.moment.b), x
        if self.shrinks:
            wanted["information"] = x, slope * np.abs(sweep.value(self.moment.expected)), x
        return wanted

    def totals(self, sweep: Sweep, weights: Array) -> Sums:
        """Give the plain sums by which a Newton step is judged, and a penalty is set."""
        a, b = sweep.value(self.moment.a), sweep.value(self.moment.b)
        found = Sums(mass=weights @ np.abs(b))
        if self.key.role not in G_ESTIMATED:
            found |= Sums(rows=np.count_nonzero(b), events=a.sum())
            if self.link != "logit":
                return found + Sums(squares=weights @ sweep.value(self.residual) ** 2)
            missed = np.abs(sweep.value(self.residual))  # The chance of the other response.
            found["deviance"] = -(weights @ np.log(1.0 - missed))
            return found + Sums(contradicted=np.count_nonzero(missed > CERTAIN))
        slope, expected = self._slope(sweep, weights), sweep.value(self.moment.expected)
        if self.key.role == "delta":
            delta = sweep.value(self.trial.model(self.key).values)
            found["spread"] = np.array([weights @ k for k in (delta, np.abs(delta), delta**2)])
            found |= Sums(weight=weights.sum(), moved=weights @ a)
        if self.shrinks:
            chi_square = Extremes(self.moment.chi_square, self.moment.chi_square)  # All rows agree.
            shape = (weights * expected) @ sweep.value(self.x)
            return found + Sums(shape=shape, sign=slope @ expected, chi_square=chi_square)
        if self.key.role == "gamma":
            expected = expected * self.trial.scores().delta_spread.mean
        return found + Sums(jacobian_noise=np.sum((slope * (b - expected)) ** 2))

    def _slope(self, sweep: Sweep, weights: Array) -> Array:
        if self.link == "identity":
            return weights
        return np.asarray(weights * link_slope(self.link, sweep.value(self.mean)))


def equation_values(trial: Nuisance, keys: Collection[Key]) -> Sums:
    """Give each model's ``sum w x e``, as its "gap". That is all that a first step needs."""
    each, weights = [_Equations(trial, key) for key in keys], trial.sample.rows.weights

    def gaps(sweep: Sweep) -> Sums:
        w = sweep.value(weights)
        return Sums(
            {k.key: Sums(gap=(w * sweep.value(k.residual)) @ sweep.value(k.x)) for k in each}
        )

    return walk(len(weights), gaps)


def equation_sums(trial: Nuisance, keys: Collection[Key], in_units: Collection[Key] = ()) -> Sums:
    """Give each model's "gap", "jacobian", derivatives in its "parents", and totals.

    A g-estimate also has its "variance", ``sum (w e)**2 x x'``. A model `in_units` has each row's e
    as "by_row" in place of that, for the caller to add up within its units.
    """
    each, weights = [_Equations(trial, key) for key in keys], trial.sample.rows.weights
    by_row = {key: np.empty(len(weights)) for key in in_units}

    def sums(sweep: Sweep) -> Sums:
        found, w = Sums(), sweep.value(weights)
        wanted: dict[Any, Product] = {}
        for model in each:
            key, weighted = model.key, w * sweep.value(model.residual)
            found[key] = model.totals(sweep, w) + Sums(gap=weighted @ sweep.value(model.x))
            wanted |= {(key, name): v for name, v in model.products(sweep, w).items()}
            if key in by_row:
                by_row[key][sweep.part] = sweep.value(model.residual)
            elif key.role in G_ESTIMATED:
                wanted[key, "variance"] = model.x, weighted**2, model.x
        for (key, name), product in cross_products(sweep, wanted).items():
            found[key][name] = product
        return found

    found = walk(len(weights), sums)
    for key, own in found.items():
        own["parents"] = Sums({k: own.pop(k) for k in list(own) if isinstance(k, Key)})
        own |= {"by_row": by_row[key]} if key in by_row else {}
    return found
