"""Each row's influence on an estimate, from the stacked equations of all parametric models.

The bread is block triangular, so one backward pass through the models applies its inverse.
No matrix of rows by parameters is ever formed.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ivotr.core.arrays import Array, blocks, gram
from ivotr.core.sample import Rows
from ivotr.core.tracked import Tracked
from ivotr.nuisance.model import Equations, Model


def add_model_influence(
    influence: Array, gradients: Mapping[str, Array], models: Mapping[str, Model], rows: Rows
) -> Array:
    """Add, in place, what estimating the models does to some statistics, and apply the weights.

    `influence` has a column for each statistic. `gradients` holds the derivatives of their
    weighted sums in each model's coefficients.
    """
    pending, terms = dict(gradients), []
    for name in reversed(list(models)):
        if name in pending:
            equations = _equations(models, name)
            solved = equations.inverse.T @ pending.pop(name)
            terms.append((equations, solved))
            for parent, jacobian in equations.parents.items():
                pending[parent] = pending.get(parent, 0.0) + jacobian.T @ solved
    for part in blocks(len(rows), max((len(solved) for _, solved in terms), default=1)):
        block = influence[part].T
        for equations, solved in terms:
            block += (solved.T @ equations.x[part].T) * equations.residual[part]
        block *= rows.weights[part]
    return influence


def mean_influence(score: Tracked, models: Mapping[str, Model], rows: Rows) -> Array:
    """Give the influence on the weighted mean of a score, which must be centred already."""
    gradients = {
        name: (_equations(models, name).x.T @ (rows.weights * partial))[:, None]
        for name, partial in score.partials.items()
    }
    return add_model_influence(score.value[:, None].copy(), gradients, models, rows)[:, 0]


def projection(
    x: Array, a: Tracked, b: Tracked | None, models: Mapping[str, Model], rows: Rows
) -> tuple[Array, Array]:
    """Solve ``sum w x (a - b x'beta) = 0``, and give beta with its covariance. None is b = 1."""
    inverse = np.linalg.pinv(gram(x, rows.weights * (1.0 if b is None else b.value)), 1e-9, True)
    coef = inverse @ (x.T @ (rows.weights * a.value))
    residual = a - (x @ coef if b is None else b * (x @ coef))
    gradients = {
        name: gram(_equations(models, name).x, rows.weights * partial, x)
        for name, partial in residual.partials.items()
    }
    influence = add_model_influence(x * residual.value[:, None], gradients, models, rows)
    return coef, inverse @ covariance(influence, rows) @ inverse * len(rows) ** 2


def coefficient_covariance(names: list[str], models: Mapping[str, Model], rows: Rows) -> Array:
    """Give the joint covariance of some models' coefficients, in the order named."""
    widths = [_equations(models, name).x.shape[1] for name in names]
    picks = np.split(np.eye(sum(widths)) * len(rows), np.cumsum(widths)[:-1])
    influence = np.zeros((len(rows), sum(widths)), order="F")
    return covariance(add_model_influence(influence, dict(zip(names, picks)), models, rows), rows)


def covariance(influence: Array, rows: Rows) -> Array:
    """Turn influence, a vector or one column for each statistic, into a (co)variance."""
    sums = rows.by_unit(influence)
    correction = 1.0 if rows.clusters is None else rows.units / (rows.units - 1)
    return sums.T @ sums * (correction / len(rows) ** 2)


def _equations(models: Mapping[str, Model], name: str) -> Equations:
    equations = models[name].equations
    assert equations is not None
    return equations
