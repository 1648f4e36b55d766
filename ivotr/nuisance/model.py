"""What the user asked for in each nuisance model, and what a fitted one holds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ivotr.core.arrays import Array, gram, take_rows
from ivotr.core.tracked import Tracked
from ivotr.nuisance.equations import Root, fitted_values
from ivotr.nuisance.learners import Learned

KEYS = ("instrument", "treatment", "outcome", "delta", "gamma")


def model_name(key: str, t: int | None = None, s: int | None = None) -> str:
    return key + {None: "", 0: "_untreated", 1: "_treated"}[t] + ("_encouraged" if s else "")


@dataclass(frozen=True, eq=False)
class Spec:
    """A parametric model on the basis `x`, an `estimator` on the columns `x`, or `known` values."""

    x: Array
    estimator: Any = None
    known: Array | None = None


def take_specs(specs: dict[str, Spec], positions: Array) -> dict[str, Spec]:
    """Subset every specification, copying each shared matrix once."""
    shared = {id(spec.x): spec.x for spec in specs.values()}
    taken = {key: take_rows(x, positions) for key, x in shared.items()}
    return {
        key: replace(
            spec, x=taken[id(spec.x)], known=None if spec.known is None else spec.known[positions]
        )
        for key, spec in specs.items()
    }


@dataclass(frozen=True, eq=False)
class Equations:
    """A parametric model's part of the stacked sandwich.

    Its equations are ``sum w x residual = 0``. `parents` holds their derivatives in the
    coefficients of the models that they were built from.
    """

    x: Array
    residual: Array
    inverse: Array
    parents: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. `kind` is "glm", "g-estimation", "learner", "known" or "constant".

    `by_fold` has each fold's learner's predictions for all rows, where later learners need them.
    """

    kind: str
    values: Tracked
    notes: tuple[str, ...] = ()
    link: str = ""
    root: Root | None = None
    equations: Equations | None = None
    learned: tuple[Learned, ...] = ()
    by_fold: list[Array] = field(default_factory=list)
    simplified: bool = False

    def predict(self, basis: Array, columns: Array) -> Array:
        """Predict new rows, from their basis or their plain columns as the model needs."""
        if self.root is not None:
            return fitted_values(basis[:, : len(self.root.coef)], self.root.coef, self.link)
        if self.learned:
            return np.mean([model.predict(columns) for model in self.learned], axis=0)
        return np.full(len(basis), self.values.value[0])


def stack_equations(
    x: Array,
    unexplained: Tracked,
    root: Root,
    weights: Array,
    models: dict[str, Model],
) -> Equations:
    """Record a solved model's equations. `unexplained` tracks its parents, not the model itself."""
    parents = {}
    for name, partial in unexplained.partials.items():
        parent = models[name].equations
        assert parent is not None
        parents[name] = gram(x, weights * partial, parent.x)
    return Equations(x, unexplained.value, root.inverse, parents)
