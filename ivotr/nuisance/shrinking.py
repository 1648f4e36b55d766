"""Solve a model's equations with its slopes shrunk by the evidence."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ivotr.core.arrays import Array, gram
from ivotr.core.tracked import Tracked, values_of
from ivotr.nuisance.equations import (
    Root,
    fitted_values,
    level_alone,
    level_root,
    link_slope,
    shifted,
    solve_shrunk,
)
from ivotr.nuisance.frozen import Penalties
from ivotr.nuisance.model import Spec
from ivotr.nuisance.setting import Setting
from ivotr.smoothing.terms import Terms, for_slopes, penalty_matrix, score_variance, term_penalties


@dataclass(frozen=True, eq=False)
class Moment:
    """The equations ``sum w x (a - b h(x'beta)) = 0``, with `expected` the mean of b given L.

    `chi_square` is a chi-square for the way that `expected` varies.
    """

    a: Tracked
    b: Tracked
    expected: Tracked
    link: str
    chi_square: float = 0.0


def shrunk_root(
    setting: Setting, name: str, spec: Spec, moment: Moment, centre: Array | None
) -> Root:
    """Solve ``sum w x (a - b h(x'beta)) = Lambda (beta - start)``, with x (n, k).

    `start` is `centre` (k,), or 0, with its intercept solved for. Lambda (k, k) is an empirical
    Bayes ridge penalty, by `term_penalties`, from the equations' value, robust variance and
    Jacobian at `start`. That Jacobian has b's expectation for b, since the sample's own need not be
    positive definite. Penalties that are frozen under the model's `name` are kept.
    """
    assert spec.terms is not None
    x, rows, (a, b, curvature) = setting.distinct(
        spec.x, *values_of(moment.a, moment.b, moment.expected)
    )
    a, b, link = rows.weights * a, rows.weights * b, moment.link
    centre = np.zeros(x.shape[1]) if centre is None else centre
    offset = spec.offsets.get(link)
    level = level_alone(x, a, b, link, centre, offset, setting.tolerance)
    start = shifted(centre, level)
    mean = fitted_values(x, start, link, offset)
    slope, shape = link_slope(link, mean), x.T @ (rows.weights * curvature)
    curvature = curvature * slope
    if level.separated or not level.converged or not curvature.any():
        return level_root(level, start, x.T @ (b * slope))
    sign = -1.0 if rows.mean(curvature) < 0 else 1.0
    np.abs(curvature, out=curvature)
    residual = a - b * mean
    information, gap = gram(x, rows.weights * curvature), x.T @ residual
    people = setting.sample.rows.size / len(setting.sample.rows)  # For each row, with counts=.
    chosen, penalty = chosen_penalty(
        spec.terms,
        setting.frozen.penalties.get(name),
        lambda: for_slopes(information, gap, score_variance(x, residual, rows)),
        variance_along_compliance(moment.chi_square, len(shape), curvature.sum(), link),
        shape,
        people,
    )
    jacobian = information if moment.b is moment.expected else gram(x, sign * slope * b)
    at_start = gap, sign * jacobian
    root = solve_shrunk(x, a, b, link, sign * penalty, start, at_start, setting.tolerance, offset)
    return replace(root, penalties=chosen, start=start)


def chosen_penalty(
    terms: Terms,
    frozen: Penalties | None,
    evidence: Callable[[], tuple[Array, ...]],
    along_compliance: float,
    shape: Array,
    people: float = 1.0,
) -> tuple[Penalties, Array]:
    """Give the penalties, and their matrix (k, k). Any not `frozen` come from the `evidence`.

    `shape` has delta's slopes, and a row stands for so many `people`.
    """
    by_term = {} if frozen is None else frozen.by_term
    if not by_term.keys() >= set(terms.labels):
        found = term_penalties(terms, *evidence()) * people
        by_term = dict(zip(terms.labels, found.tolist())) | by_term
    along = along_compliance / people if frozen is None else frozen.along_compliance
    chosen = Penalties({label: by_term[label] for label in terms.labels}, along)
    penalty = penalty_matrix(terms, np.array(list(chosen.by_term.values())) / people)
    return chosen, relax_penalty_along_compliance(penalty, shape, along * people)


def variance_along_compliance(
    chi_square: float, terms: int, information: float, link: str
) -> float:
    """Give ``max(chi_square - terms, 0) / information``: delta's variation beyond its noise.

    A score's bias is the product of the errors of delta and gamma. Where both vary a little in many
    terms, both would be shrunk, so gamma's prior gains this variance along delta's slopes.
    """
    variance = max(float((chi_square - terms) / information), 0.0)
    # The prior stays worth an event, or a rare outcome's odds would run off.
    return min(variance, 1.0) if link == "logit" else variance


def relax_penalty_along_compliance(penalty: Array, shape: Array, variance: float) -> Array:
    """Add ``variance d d' / d'd`` to the prior's covariance, the inverse of `penalty` (k, k).

    d is `shape` (k,), delta's slopes, without the intercept. Sherman and Morrison's formula gives
    the new penalty.
    """
    if variance == 0:
        return penalty
    direction = np.append(0.0, shape[1:])
    push = penalty @ direction
    size = direction @ direction / variance + direction @ push
    return penalty - np.outer(push, push) / size if size > 0 else penalty
