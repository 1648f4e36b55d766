"""Models whose equations were solved together with the others', as they are on tall data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.estimands.keys import Key
from ivotr.nuisance.equations import Root, predictor
from ivotr.nuisance.g_estimation import without_own_unit
from ivotr.nuisance.model import Equations, Model, Spec

if TYPE_CHECKING:
    from ivotr.nuisance.cache import Nuisance

NEARLY_CERTAIN = 1e-14  # Near the limit of double precision.


@dataclass(frozen=True, eq=False)
class Solved:
    """A parametric model. `parents` has its coefficients' derivatives in other models'."""

    link: str
    root: Root
    parents: dict[Key, Array]

    def at(self, coef: Array) -> Solved:
        return replace(self, root=replace(self.root, coef=coef))


def solved_model(nuisance: Nuisance, key: Key, spec: Spec) -> Model:
    """Give the model that `g_estimate` or `fit_glm` would, with no walk to solve it."""
    solved, moment = nuisance.solved[key], nuisance.moment(key)
    x, shift = _terms(spec, solved), None
    for parent in solved.parents:
        nuisance.model(parent)
    if key.role == "delta" and not nuisance.provisional:
        shift = without_own_unit(nuisance.sample.design, spec, moment, solved.root, solved.link)
    mean = _mean(x, solved, shift)
    values, equations = nuisance.as_model(key, mean, solved.link), None
    if nuisance.track:
        equations = Equations(
            x, moment.a - moment.b * mean, solved.root.inverse, solved.parents, {}
        )
    kind = "g-estimation" if key.role in ("delta", "gamma") else "glm"
    return Model(kind, values, (), solved.link, solved.root, equations)


def solved_mean(nuisance: Nuisance, key: Key, spec: Spec) -> tuple[Array, Tracked]:
    """Give a model's terms, and the mean in its own equations, which has no derivative."""
    x, values = _terms(spec, nuisance.solved[key]), nuisance.model(key).values
    if key.role == "delta" and nuisance.one_sided:  # Its values may have been raised to 0.
        return x, _mean(x, nuisance.solved[key], None)
    return x, values.with_slopes({})


def _terms(spec: Spec, solved: Solved) -> Array:
    width = len(solved.root.coef)
    return spec.x if width == spec.x.shape[1] else spec.x[:, :width]


def _mean(x: Array, solved: Solved, shift: Array | None) -> Tracked:
    mean = predictor(x, solved.root.coef, solved.link, shift)
    return mean.each(_uncertain) if solved.link == "logit" else mean


def _uncertain(chance: Array) -> Array:
    """A start can be certain of a row that its sample lacked, and be wrong."""
    return np.minimum(np.maximum(chance, NEARLY_CERTAIN), 1 - NEARLY_CERTAIN)
