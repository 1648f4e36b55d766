"""Sum all the models' equations, and their derivatives, in one walk over some rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Sweep, walk
from ivotr.core.walks import Sums
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import CERTAIN
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.derivatives import Product, cross_products, derivative_products
from ivotr.nuisance.equations import link_slope, predictor
from ivotr.nuisance.solved import solved_mean

G_ESTIMATED = ("delta", "gamma")
START = "start"
Name = Key | tuple[str, Key]  # A model's sums; or after `START`, those for its penalty.
InUnits = Callable[[Array, Array], Sums]


class _Equations:
    """One model's ``sum w x e``, with ``e = a - b h(x'beta)``, at its `Solved` coefficients."""

    def __init__(self, trial: Nuisance, key: Key) -> None:
        self.trial, self.key, self.link = trial, key, trial.solved[key].link
        self.x, self.mean = solved_mean(trial, key, trial.spec(key))
        self.moment = trial.moment(key)
        self.residual = self.moment.a - self.moment.b * self.mean

    @property
    def needs_variance(self) -> bool:
        return self.key.role in G_ESTIMATED

    def gap(self, sweep: Sweep, weights: Array) -> Sums:
        return Sums(gap=(weights * sweep.value(self.residual)) @ sweep.value(self.x))

    def products(self, sweep: Sweep, weights: Array) -> dict[Any, Product]:
        """List its negative Jacobian, and its derivatives in its parents."""
        x, all_weights = self.x, self.trial.sample.rows.weights
        wanted: dict[Any, Product] = {}
        wanted |= derivative_products(sweep, x, self.residual, all_weights, self.trial.models, {})
        return wanted | {
            "jacobian": (x, self._slope(sweep, weights) * sweep.value(self.moment.b), x)
        }

    def totals(self, sweep: Sweep, weights: Array) -> Sums:
        """Give the plain sums by which a Newton step is judged."""
        a, b = sweep.value(self.moment.a), sweep.value(self.moment.b)
        found = Sums(mass=weights @ np.abs(b))
        if self.key.role not in G_ESTIMATED:
            found |= Sums(rows=np.count_nonzero(b), events=a.sum())
            if self.link != "logit":
                return found + Sums(squares=weights @ sweep.value(self.residual) ** 2)
            missed = np.abs(sweep.value(self.residual))  # The chance of the other response.
            found["deviance"] = -(weights @ np.log(1.0 - missed))
            return found + Sums(contradicted=np.count_nonzero(missed > CERTAIN))
        if self.key.role == "delta":
            delta = sweep.value(self.trial.model(self.key).values)
            found["spread"] = moments_of_delta(delta, weights)
            found |= Sums(weight=weights.sum(), moved=weights @ a)
        if self.trial.spec(self.key).adapts:
            return found
        slope, expected = self._slope(sweep, weights), sweep.value(self.moment.expected)
        if self.key.role == "gamma":
            expected = expected * self.trial.scores().delta_spread.mean
        return found + Sums(jacobian_noise=np.sum((slope * (b - expected)) ** 2))

    def _slope(self, sweep: Sweep, weights: Array) -> Array:
        if self.link == "identity":
            return weights
        return np.asarray(weights * link_slope(self.link, sweep.value(self.mean)))


class _AtStart(_Equations):
    """The same at the `start` of `shrunk_root`, where the evidence for each term is measured."""

    def __init__(self, trial: Nuisance, key: Key, start: Array) -> None:
        super().__init__(trial, key)
        self.mean = predictor(self.x, start, self.link)
        self.residual = self.moment.a - self.moment.b * self.mean

    def products(self, sweep: Sweep, weights: Array) -> dict[Any, Product]:
        curvature = self._slope(sweep, weights) * np.abs(sweep.value(self.moment.expected))
        return {"information": (self.x, curvature, self.x)}

    def totals(self, sweep: Sweep, weights: Array) -> Sums:
        x, slope = sweep.value(self.x), self._slope(sweep, weights)
        expected = sweep.value(self.moment.expected)
        in_level = (slope * sweep.value(self.moment.b)) @ x
        return Sums(in_level=in_level, shape=(weights * expected) @ x, sign=slope @ expected)


def moments_of_delta(delta: Array, weights: Array) -> Array:
    return np.array([weights @ each for each in (delta, np.abs(delta), delta**2)])


def _listed(trial: Nuisance) -> dict[Name, _Equations]:
    found: dict[Name, _Equations] = {key: _Equations(trial, key) for key in trial.solved}
    for key, solved in trial.solved.items():
        if solved.root.start is not None:
            found[START, key] = _AtStart(trial, key, solved.root.start)
    return found


def equation_values(trial: Nuisance) -> Sums:
    """Give each model's ``sum w x e``, as its "gap". That is all that a first step needs."""
    listed, weights = _listed(trial), trial.sample.rows.weights

    def gaps(sweep: Sweep) -> Sums:
        return Sums({name: each.gap(sweep, sweep.value(weights)) for name, each in listed.items()})

    return walk(len(weights), gaps)


def equation_sums(trial: Nuisance, in_units: InUnits | None = None, every: bool = False) -> Sums:
    """Give each model's "gap", "jacobian", derivatives in its "parents", and totals.

    A g-estimate also has its "variance", ``sum (w e)**2 x x'``. If rows are not the units, it has
    whatever `in_units` makes of its x and e in place of that; and with `every`, so do regressions.
    """
    listed, weights = _listed(trial), trial.sample.rows.weights
    kept = (name for name, each in listed.items() if in_units and (every or each.needs_variance))
    by_row = {name: np.empty(len(weights)) for name in kept}

    def sums(sweep: Sweep) -> Sums:
        found, w = Sums(), sweep.value(weights)
        wanted: dict[Any, Product] = {}
        for name, each in listed.items():
            found[name] = each.totals(sweep, w) + each.gap(sweep, w)
            wanted |= {(name, part): v for part, v in each.products(sweep, w).items()}
            if name in by_row:
                by_row[name][sweep.part] = sweep.value(each.residual)
            elif each.needs_variance:
                wanted[name, "variance"] = each.x, (w * sweep.value(each.residual)) ** 2, each.x
        for (name, part), product in cross_products(sweep, wanted).items():
            found[name][part] = product
        return found

    found = walk(len(weights), sums)
    for name, own in found.items():
        own["parents"] = Sums({k: own.pop(k) for k in list(own) if isinstance(k, Key)})
        if in_units and name in by_row:
            own |= in_units(listed[name].x, by_row.pop(name))
    return found
