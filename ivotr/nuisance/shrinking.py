"""Solve a model's equations with its slopes shrunk by the evidence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ivotr.core.arrays import Array
from ivotr.nuisance.equations import Root, level_alone, level_root, shifted, solve_shrunk
from ivotr.nuisance.model import Spec, mean_and_slope
from ivotr.smoothing.terms import penalty_matrix

if TYPE_CHECKING:
    from ivotr.nuisance.fitting import Nuisance


def shrunk_root(
    nuisance: Nuisance,
    spec: Spec,
    sides: tuple[Array, Array],
    expected: Array,
    link: str,
    centre: Array | None,
) -> Root:
    """Solve ``sum w x (a - b h(x'beta)) = Lambda (beta - centre)``, for `sides` a and b.

    Lambda comes from the Jacobian with `expected` in place of b. The sample's own is so noisy
    that it need not be positive definite.
    """
    assert spec.terms is not None
    x, rows, (a, b, expected) = nuisance.distinct(spec.x, *sides, expected)
    centre = np.zeros(x.shape[1]) if centre is None else centre
    level = level_alone(x, rows.weights * a, rows.weights * b, link, centre)
    start = shifted(centre, level)
    mean, slope = mean_and_slope(x, start, link)
    curvature = expected * slope
    if level.separated or not level.converged or not curvature.any():
        return level_root(level, start, x.T @ (rows.weights * b * slope))
    penalty = penalty_matrix(x, spec.terms, np.abs(curvature), a - b * mean, rows)
    if rows.mean(curvature) < 0:
        penalty = -penalty
    tolerance = nuisance.tolerance
    return solve_shrunk(x, rows.weights * a, rows.weights * b, link, penalty, start, tolerance)
