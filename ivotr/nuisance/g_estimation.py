"""Fit delta and gamma by doubly robust g-estimation (Wang and Tchetgen Tchetgen 2018).

Each model solves ``sum w x (a - b h(x'beta)) = 0``, with x (n, k) its terms, h its inverse link,
and a and b (n,) from a `Moment`. The symbols are those of `estimands.scores`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked, values_of
from ivotr.design.design import Design
from ivotr.design.groups import ramp
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import Scores
from ivotr.nuisance.derivatives import stack_equations
from ivotr.nuisance.equations import Root, fitted_values, link_slope
from ivotr.nuisance.jacobians import bound_jacobian_from_zero, errors_in
from ivotr.nuisance.model import Anchor, Fallback, Model, Spec
from ivotr.nuisance.setting import Setting
from ivotr.nuisance.shrinking import Moment, shrunk_root

AnchorFor = Callable[[str], Anchor | None]  # What a model shrinks toward, under each link.


def delta_moment(scores: Scores, a_share: bool) -> Moment:
    """``sum x r (T - p_0 - S delta) = 0``. Under one-sided compliance, delta is `a_share`."""
    link = "logit" if a_share else "tanh" if scores.sample.binary_treatment else "identity"
    return Moment(scores.r * scores.treatment_residual, scores.moved(), _ones(scores), link)


def gamma_moment(scores: Scores, t: int, spec: Spec) -> Moment:
    """``sum x r (R_t - g_t0 - (T - p_0) mu_t) = 0``.

    For a default mu_1 and a continuous outcome, ``sum x r e_0`` is taken off, which leaves the
    equations of the effect itself.
    """
    a = scores.reweighted_r * (scores.response(t) - scores.expected_response(t, 0))
    if t == 1 and spec.adapts and not scores.sample.binary:
        # Less the untreated arm's equations, these are the effect's own, which is what shrinks.
        a = a - scores.reweighted_r * scores.residual(0)
    return _for_an_effect(scores, a, "logit" if scores.sample.binary else "identity", spec)


def gamma_anchor(t: int | None, spec: Spec, binary: bool, link: str) -> Key | None:
    """Name the model that mu_t shrinks toward."""
    if t is None or not spec.adapts:
        return None
    if binary:
        return Key("pooled" if link == "logit" else "pooled_linear")
    return Key("gamma", 0) if t else Key("pooled")


def dose_moment(scores: Scores, spec: Spec) -> Moment:
    """``sum x r (Y - m_0 - (T - p_0) beta) = 0``."""
    a = scores.reweighted_r * (scores.y - scores.assigned_mean(0))
    return _for_an_effect(scores, a, "identity", spec)


def _for_an_effect(scores: Scores, a: Tracked, link: str, spec: Spec) -> Moment:
    """The moment with ``b = r (T - p_0)``, whose mean given L is delta."""
    expected = scores.delta if spec.adapts else _ones(scores)
    # In a wide factor's small groups, delta's noise is also gamma's.
    chi_square = scores.delta_chi_square * (1 - wide_factor_weight(spec)) if spec.adapts else 0.0
    return Moment(a, scores.reweighted_r * scores.treatment_residual, expected, link, chi_square)


def unrecorded_moment(scores: Scores) -> Moment:
    """``sum x delta (intention to treat - delta effect) = 0``."""
    square = scores.delta * scores.delta
    return Moment(scores.intention_to_treat() * scores.delta, square, square, "identity")


def _ones(scores: Scores) -> Tracked:
    return Tracked.constant(1.0, len(scores.s))


def g_estimate(
    setting: Setting, key: Key, spec: Spec, moment: Moment, anchor_for: AnchorFor
) -> Model:
    """Solve ``sum w x (a - b h(x'beta)) = 0``, and record the model's part of the sandwich.

    A default model is shrunk toward `anchor_for`, by `shrunk_root`. If a bounded link h has no
    root, the identity is used. Each row's delta is fitted without its own unit, as far as
    `without_own_unit` says.
    """

    def solved(link: str) -> Root:
        if not spec.adapts:
            a, b = values_of(moment.a, moment.b)
            return setting.solve(key, spec.x, a, b, link, spec.offsets.get(link))
        anchor = anchor_for(link)
        return shrunk_root(
            setting,
            key.name,
            spec,
            replace(moment, link=link),
            None if anchor is None else anchor.coef,
        )

    link = setting.frozen.links.get(key.name, moment.link)
    root = solved(link)
    if link != "identity" and (root.separated or not root.converged):
        link, root = "identity", solved("identity")
    fallbacks = [Fallback.IDENTITY_LINK] if link == "identity" != moment.link else []
    if root.uninformed:
        fallbacks.append(Fallback.UNINFORMED)
    offset = shift = spec.offsets.get(link)
    if key.role == "delta" and setting.track:
        shift = without_own_unit(setting.sample.design, spec, moment, root, link)
    values, equations = setting.predict(key, spec.x, root.coef, link, shift), None
    if setting.track:
        weights, unexplained = (
            setting.sample.rows.weights,
            moment.a - moment.b * values.with_slopes({}),
        )
        unexplained.held_unless_long()
        regularised = root
        if not spec.adapts:
            seen = moment.b.value * link_slope(link, values.value)
            rows = setting.sample.rows
            regularised = bound_jacobian_from_zero(
                root, errors_in(spec.x, seen - rows.mean(seen), rows)
            )
        equations = stack_equations(
            spec.x, unexplained, regularised, weights, setting.models, anchor_for(link)
        )
    return Model("g-estimation", values, tuple(fallbacks), link, root, equations, offset=offset)


def wide_factor_weight(spec: Spec) -> float:
    """Rise from 0 to 1 as the model's widest term grows from 5 to 20 columns."""
    terms = spec.terms if spec.matrix is None else spec.matrix.terms
    assert terms is not None
    return float(ramp(np.bincount(terms.owner).max(initial=0), sizes.WIDE_TERM))


def without_own_unit(
    design: Design, spec: Spec, moment: Moment, root: Root, link: str
) -> Array | None:
    """Give ``-share x_i' J^-1 u_i`` (n,): how row i's linear predictor would move without its unit.

    u_i is the unit's part in the estimating equations, and J their negative Jacobian. That is one
    Newton step, the usual approximation to the jackknife (Pregibon 1981). Delta divides the row's
    residual, so must not follow its treatment. `share` is 1 with few units for the terms, and
    otherwise `wide_factor_weight`. None stands for a share of 0.
    """
    if (share := 1.0 if design.crowded and spec.adapts else wide_factor_weight(spec)) == 0:
        return None
    x = np.asarray(spec.x)
    residual = (moment.a - moment.b * fitted_values(x, root.coef, link)).value
    shift = np.zeros(len(x))
    for column, solved_column in zip(x.T, root.inverse.T @ x.T):
        shift -= solved_column * design.own_part(column, residual)
    return share * shift


def delta_target(scores: Scores) -> tuple[Array, Array]:
    """Give a learner of delta the response K, whose mean given L is delta, and equal weights."""
    return scores.compliance().value, np.ones(len(scores.s))


def gamma_target(scores: Scores, t: int | None) -> tuple[Array, Array]:
    """Give a learner of gamma its response (n,), and the weights ``delta**2``.

    With I the intention-to-treat score, the response is ``I / delta`` if treatment was not
    recorded; ``b + (I - b K) / delta`` for a dose, with ``b = mean[I] / mean[K]``; and otherwise
    ``c + (N_t - c K) / delta``, with ``c = mean[Y]``.
    """
    delta = scores.delta.value
    if t is None and scores.sample.t is None:
        return scores.intention_to_treat().value / delta, delta**2
    if t is None:  # Taking off the average effect leaves less of the dose's noise.
        moved, reached = scores.compliance().value, scores.intention_to_treat().value
        average = scores.sample.rows.mean(reached) / scores.sample.rows.mean(moved)
        return average + scores.reweighted(
            Tracked(reached - average * moved)
        ).value / delta, delta**2
    # Centring on a constant keeps the outcome's level out of the noise in K / delta.
    level = scores.sample.rows.mean(scores.y.value)
    centred = scores.reweighted(scores.complier(t) - scores.compliance() * level)
    return level + centred.value / delta, delta**2
