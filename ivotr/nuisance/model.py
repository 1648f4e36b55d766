"""What the user asked for in each nuisance model, and what a fitted one holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from ivotr.core.arrays import Array, take_rows
from ivotr.core.computed import begins_with
from ivotr.core.tracked import Tracked
from ivotr.estimands.keys import Key
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.nuisance.equations import Root, fitted_values, link_slope
from ivotr.smoothing.terms import Terms

ROLES = ("instrument", "treatment", "outcome", "delta", "gamma")


class Fallback(Enum):
    """Something that a model or rule did in place of what was asked."""

    UNCONVERGED = auto()
    SEPARATED = auto()
    UNINFORMED = auto()
    PLAIN_MEAN = auto()
    COMMON_SLOPES = auto()
    SHRUNK = auto()
    POOLED_SLOPES = auto()
    IDENTITY_LINK = auto()
    RESAMPLED = auto()
    CLIPPED = auto()
    UNIDENTIFIED = auto()


@dataclass(frozen=True, eq=False)
class Spec:
    """A parametric model on the basis `x`, an `estimator` on the columns `x`, or `known` values.

    A model with `terms` adapts to the data. `family` is a statsmodels family. `matrix` is kept
    only for the full sample. The scores are `divided_by` one model's chances. `offsets` has the
    design's level for each row, on each link's scale; a learner has it as its last column.
    `to_cell` takes the coefficients of a model on all cells to those of one. `crowded` is what the
    model does, if it has few units for its terms. With no matrix, `basis_of` makes `x` from new
    rows' columns.
    """

    x: Array
    estimator: Any = None
    known: Array | None = None
    terms: Terms | None = None
    family: Any = None
    matrix: ModelMatrix | None = None
    divided_by: bool = False
    offsets: Mapping[str, Array] = field(default_factory=dict)
    to_cell: Array | None = None
    crowded: Fallback | None = None
    basis_of: Callable[[Array], Array] | None = None

    @property
    def adapts(self) -> bool:
        return self.terms is not None and self.x.shape[1] > 1


def take_specs(specs: dict[str, Spec], positions: Array) -> dict[str, Spec]:
    """Subset every specification, copying each shared matrix once."""
    shared = {id(spec.x): spec.x for spec in specs.values()}
    taken: dict[int, Array] = {}
    for x in sorted(shared.values(), key=lambda x: -x.shape[1]):
        wider = [key for key in taken if begins_with(shared[key], x)]
        taken[id(x)] = taken[wider[0]][:, : x.shape[1]] if wider else take_rows(x, positions)
    return {
        role: replace(
            spec,
            x=taken[id(spec.x)],
            known=None if spec.known is None else spec.known[positions],
            matrix=None,
            offsets={link: offset[positions] for link, offset in spec.offsets.items()},
        )
        for role, spec in specs.items()
    }


@dataclass(frozen=True, eq=False)
class Anchor:
    """The model `key`, whose coefficients `coef` another is drawn toward.

    `to_cell` made `coef` from that model's own, unless they are the same.
    """

    key: Key
    coef: Array
    to_cell: Array | None = None


@dataclass(frozen=True, eq=False)
class Equations:
    """A parametric model's part of the stacked sandwich.

    Its equations are ``sum w x residual = 0``, less any penalty. `parents` holds the derivatives of
    its coefficients in those of the models that it was built from. `row_derivatives` are the
    residual's derivatives in what the design made.
    """

    x: Array
    residual: Tracked
    inverse: Array
    parents: dict[Key, Array]
    row_derivatives: dict[Any, Array]


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model, whose `kind` and `offset` are as users and its `Spec` have them.

    `results` is the statsmodels fit that gave its coefficients. `by_fold` has each fold's learner's
    predictions for all rows, where later learners need them. The learners add to any `line`.
    """

    kind: str
    values: Tracked
    fallbacks: tuple[Fallback, ...] = ()
    link: str = ""
    root: Root | None = None
    equations: Equations | None = None
    family: Any = None
    results: Any = None
    learned: tuple[Any, ...] = ()
    by_fold: list[Array] = field(default_factory=list)
    offset: Array | None = None
    line: "Model | None" = None
    basis_of: Callable[[Array], Array] | None = None

    def predict(self, basis: Array, columns: Array, offset: Array | float | None) -> Array:
        """Predict rows from their basis or their plain columns, as the model needs."""
        if self.root is not None:
            basis = basis if self.basis_of is None else self.basis_of(columns)
            offset = None if self.offset is None else offset
            return mean_and_slope(basis, self.root.coef, self.link, self.family, offset)[0]
        if not self.learned:
            return np.full(len(basis), self.values.value[0])
        start = 0.0 if self.line is None else self.line.predict(basis, columns, offset)
        if offset is not None:
            columns = np.column_stack([columns, np.broadcast_to(offset, len(columns))])
        return start + np.mean([model.predict(columns) for model in self.learned], axis=0)


def mean_and_slope(
    x: Array, coef: Array, link: str, family: Any = None, offset: Any = None
) -> tuple[Array, Array]:
    """Give a parametric model's means, and their derivatives in its linear predictor."""
    x = x[:, : len(coef)]
    if family is None:
        mean = fitted_values(x, coef, link, offset)
        return mean, link_slope(link, mean)
    predictor = fitted_values(x, coef, "identity", offset)
    return family.link.inverse(predictor), family.link.inverse_deriv(predictor)


def equations_of(models: Mapping[Key, Model], key: Key) -> Equations:
    equations = models[key].equations
    assert equations is not None
    return equations
