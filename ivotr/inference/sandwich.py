"""Each row's influence on an estimate, from the stacked equations of all parametric models.

This is the sandwich of M-estimation (Stefanski and Boos 2002). The bread is block triangular, so
one backward pass through the models applies its inverse. No matrix of rows by all parameters is
ever formed.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ivotr.core.arrays import Array, blocks, gram
from ivotr.core.tracked import CONTRAST, OUTCOME, Sweep, Tracked
from ivotr.design.design import Design
from ivotr.estimands.keys import Key
from ivotr.nuisance.model import Model, derivatives, derivatives_of_sums, equations_of


def influence_pieces(
    x: Array | None,
    residuals: Sequence[Tracked],
    gradients: Mapping[Key, Array],
    own: Mapping[Any, Array],
    models: Mapping[Key, Model],
    design: Design,
) -> Iterator[Array]:
    """Give the weighted influence on q statistics, as blocks of a (q, n) matrix.

    It is ``w (x residual + sum_m D_m' J_m^-1 x_m e_m)``. Model m has the equations ``sum w x_m e_m
    = 0`` and the negative Jacobian J_m. D_m (its terms, q) is the total derivative of the
    statistics' sums in its coefficients: directly, from `gradients`, and through later models. `x`
    is (n, q), with one of the `residuals`; or None, with q of them or none. `own` has their
    derivatives in r and in the strata's factors, for `Design.influence`.
    """
    pending, terms = dict(gradients), []
    for key in reversed(list(models)):
        if key in pending:
            equations = equations_of(models, key)
            gradient = pending.pop(key)
            terms.append((equations, equations.inverse.T @ gradient))
            for parent, derivative in equations.parents.items():
                pending[parent] = pending.get(parent, 0.0) + derivative.T @ gradient
    count = max(
        (solved.shape[1] for _, solved in terms),
        default=len(residuals) if x is None else x.shape[1],
    )

    weights = design.rows.weights
    parts = list(blocks(len(weights), max((len(solved) for _, solved in terms), default=1)))

    def total(part: slice, direct: Array | None, factors: list[Array | None]) -> Array:
        block = np.zeros((count, len(weights[part])))
        if direct is not None:
            block += direct if x is None else x[part].T * direct
        for (equations, solved), factor in zip(terms, factors):
            if factor is not None:
                block += (solved.T @ equations.x[part].T) * factor
        return block

    def pieces() -> Iterator[Array]:
        for sweep in map(Sweep, parts):
            direct = np.array([sweep.value(each) for each in residuals]) if residuals else None
            block = total(sweep.part, direct, [sweep.value(each.residual) for each, _ in terms])
            block *= weights[sweep.part]
            yield block

    def derivative_in(key: Any) -> Iterator[Array]:
        by_row = [own.get(key), *(each.row_derivatives.get(key) for each, _ in terms)]
        for part in parts:
            direct, *factors = (None if each is None else each[..., part] for each in by_row)
            yield total(part, direct, factors)

    if not design.reshapes_influence:
        return pieces()
    keys = dict.fromkeys([*own, *(key for each, _ in terms for key in each.row_derivatives)])
    row_derivatives = {key: _joined(derivative_in(key), len(weights)) for key in keys}
    whole, b = _joined(pieces(), len(weights)), row_derivatives.pop(CONTRAST, None)
    for source, row_derivative in row_derivatives.items():
        whole += source.correction(row_derivative)
    return iter([design.influence(whole, b)])


def _joined(pieces: Iterator[Array], rows: int) -> Array:
    """Put blocks (q, some rows) side by side. One that has all the rows is not copied."""
    first = next(pieces)
    if (end := first.shape[1]) >= rows:
        return first
    whole = np.empty((len(first), rows))
    whole[:, :end] = first
    for block in pieces:
        start, end = end, end + block.shape[1]
        whole[:, start:end] = block
    return whole


def mean_influences(
    scores: Sequence[Tracked], models: Mapping[Key, Model], design: Design
) -> tuple[Array, list[Array | None]]:
    """Give the influence (q, n) on the weighted means of q centred scores, by `influence_pieces`.

    Each is already the design's `contribution`. Also gives each one's derivative (n,) in each
    row's outcome, if that is tracked.
    """
    gradients, by_score = derivatives_of_sums(scores, design.rows.weights, models)
    in_outcome = [each.pop(OUTCOME, None) for each in by_score]
    none = np.broadcast_to(0.0, len(design.rows))
    keys = dict.fromkeys(key for each in by_score for key in each)
    own = {key: np.array([each.get(key, none) for each in by_score]) for key in keys}
    pieces = influence_pieces(None, scores, gradients, own, models, design)
    return _joined(pieces, len(design.rows)), in_outcome


def moment_covariance(
    x: Array, residual: Tracked, models: Mapping[Key, Model], design: Design
) -> Array:
    """Give the sandwich covariance (q, q) of the means of ``x residual``, taken to be 0."""
    residual = design.contribution(residual)
    gradients, row_derivatives = derivatives(x, residual, design.rows.weights, models)
    row_derivatives.pop(OUTCOME, None)
    return joint_covariance(
        influence_pieces(x, [residual], gradients, row_derivatives, models, design), design
    )


def projection(
    x: Array, a: Tracked, b: Tracked | None, models: Mapping[Key, Model], design: Design
) -> tuple[Array, Array]:
    """Solve ``sum w x (a - b x'beta) = 0``, for x (n, q). None is b = 1.

    Gives beta and its covariance ``A^-1 V A^-1``, with ``A = mean[b x x']`` and V the
    `moment_covariance`.
    """
    weights, base = design.rows.weights, Tracked(np.broadcast_to(1.0, len(x))) if b is None else b
    inverse = np.linalg.pinv(gram(x, weights * design.contribution(base).value), 1e-9, True)
    coef = inverse @ (x.T @ (weights * design.contribution(a).value))
    residual = a - (x @ coef if b is None else b * (x @ coef))
    return coef, inverse @ moment_covariance(x, residual, models, design) @ inverse * len(
        design.rows
    ) ** 2


def coefficient_covariance(keys: list[Key], models: Mapping[Key, Model], design: Design) -> Array:
    """Give the joint covariance of some models' coefficients, in the order named."""
    widths = [equations_of(models, key).x.shape[1] for key in keys]
    picks = np.split(np.eye(sum(widths)) * len(design.rows), np.cumsum(widths)[:-1])
    pieces = influence_pieces(None, [], dict(zip(keys, picks)), {}, models, design)
    return joint_covariance(pieces, design)


def joint_covariance(pieces: Iterator[Array], design: Design) -> Array:
    """Give ``sum_i u_i u_i' / n**2`` (q, q) over the blocks of influence, or the design's
    covariance.
    """
    if design.ties_rows or not design.rows.are_plain:
        return design.covariance(_joined(pieces, len(design.rows)))
    return np.asarray(sum(block @ block.T for block in pieces)) / len(design.rows) ** 2


def linear_errors(x: Array, covariance: Array) -> Array:
    """Give ``sqrt(x' V x)`` for each row of `x` (m, k), with V the `covariance`."""
    return np.sqrt(np.maximum(((x @ covariance) * x).sum(axis=1), 0.0))
