"""Keep g-estimation's Jacobian from being mostly noise.

Its terms carry the instrument's sign, so in some direction they can cancel by chance. The root
then lands anywhere. Neither function here changes anything once the rows are many.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from ivotr.core.arrays import Array
from ivotr.design.groups import ramp
from ivotr.design.rows import Rows
from ivotr.nuisance.equations import Root

WEAKEST = 5  # The directions that are checked.
LEAST_SHARE = 0.75  # Of the expected Jacobian.
REAL_SHORTFALL = (4.0, 6.0)  # In its own errors. Delta's model is then wrong, and not unlucky.
ErrorOf = Callable[[Array], float]  # The Jacobian's error along a direction.


def made_up(information: Array, jacobian: Array, penalty: Array, error_of: ErrorOf) -> Array:
    """Give the further penalty that makes up the Jacobian, where it falls short by chance.

    `information` is what was expected of it. The intercept stays free.
    """
    added = np.zeros(penalty.shape)
    centring = np.eye(len(penalty))[:, 1:]
    centring[0] = -information[0, 1:] / information[0, 0]
    wanted, had = (centring.T @ (each + penalty) @ centring for each in (information, jacobian))
    shares, directions = eigh(had, wanted + 1e-9 * information[0, 0] * np.eye(len(wanted)))
    for share, direction in zip(shares[shares < LEAST_SHARE], directions.T):
        error = error_of(centring @ direction)
        by_chance = 1 - ramp((1 - share) / max(error, 1e-12), REAL_SHORTFALL)
        push = wanted @ direction
        added[1:, 1:] += by_chance * (LEAST_SHARE - share) * np.outer(push, push)
    return added


def measurable(root: Root, error_of: ErrorOf) -> Root:
    """For the sandwich of a model that is not shrunk, keep the Jacobian twice its error from 0.

    Nearer 0 the root is already wild, and its residuals show that. Dividing by the Jacobian again
    would square the error.
    """
    reciprocals, directions = np.linalg.eigh(root.inverse)
    for k in np.argsort(-np.abs(reciprocals))[: min(len(reciprocals) - 1, WEAKEST)]:
        error = error_of(directions[:, k])
        reciprocals[k] /= max(2 * error * abs(reciprocals[k]), 1.0)
    return replace(root, inverse=(directions * reciprocals) @ directions.T)


def errors_in(x: Array, surprise: Array, rows: Rows) -> ErrorOf:
    """`surprise` is each row's factor in the Jacobian, less what was expected of it."""
    return lambda way: float(np.linalg.norm(rows.by_unit(rows.weights * surprise * (x @ way) ** 2)))
