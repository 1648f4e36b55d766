"""Keep g-estimation's Jacobian from being mostly noise.

Its terms carry the instrument's sign, so in some direction they can cancel by chance. The root
then lands anywhere. Neither function here changes anything once the rows are many.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from ivotr.core.arrays import Array, gram
from ivotr.design.groups import ramp
from ivotr.design.rows import Rows
from ivotr.nuisance.equations import Root

WEAKEST = 5  # The directions that are checked.
LEAST_SHARE = 0.75  # Of the expected Jacobian.
REAL_SHORTFALL = (4.0, 6.0)  # In its own errors. Delta's model is then wrong, and not unlucky.


def shortfall(x: Array, seen: Array, expected: Array, penalty: Array, rows: Rows) -> Array:
    """Give the further penalty that makes up the Jacobian, where it falls short by chance.

    `seen` and `expected` are each row's factor in it. The intercept stays free.
    """
    weights, added = rows.weights, np.zeros(penalty.shape)
    information = gram(x, weights * expected)
    centring = np.eye(len(penalty))[:, 1:]
    centring[0] = -information[0, 1:] / information[0, 0]
    wanted, had = (
        centring.T @ (each + penalty) @ centring for each in (information, gram(x, weights * seen))
    )
    shares, directions = eigh(had, wanted + 1e-9 * information[0, 0] * np.eye(len(wanted)))
    for share, direction in zip(shares[shares < LEAST_SHARE], directions.T):
        error = _error(x @ (centring @ direction), seen - expected, rows)
        by_chance = 1 - ramp((1 - share) / max(error, 1e-12), REAL_SHORTFALL)
        push = wanted @ direction
        added[1:, 1:] += by_chance * (LEAST_SHARE - share) * np.outer(push, push)
    return added


def measurable(root: Root, x: Array, seen: Array, rows: Rows) -> Root:
    """For the sandwich of a model that is not shrunk, keep the Jacobian twice its error from 0.

    Nearer 0 the root is already wild, and its residuals show that. Dividing by the Jacobian again
    would square the error.
    """
    reciprocals, directions = np.linalg.eigh(root.inverse)
    for k in np.argsort(-np.abs(reciprocals))[: min(len(reciprocals) - 1, WEAKEST)]:
        error = _error(x @ directions[:, k], seen - rows.mean(seen), rows)
        reciprocals[k] /= max(2 * error * abs(reciprocals[k]), 1.0)
    return replace(root, inverse=(directions * reciprocals) @ directions.T)


def _error(column: Array, surprise: Array, rows: Rows) -> float:
    return float(np.linalg.norm(rows.by_unit(rows.weights * surprise * column**2)))
