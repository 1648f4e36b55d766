"""Fit delta and gamma, by doubly robust g-estimation or by learners."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.nuisance.equations import Root
from ivotr.nuisance.model import Fallback, Key, Model, stack_equations
from ivotr.nuisance.out_of_fold import cross_fit
from ivotr.nuisance.shrinking import Moment, shrunk_root
from ivotr.scores.values import Scores

if TYPE_CHECKING:
    from ivotr.nuisance.fitting import Nuisance


def fit_delta(nuisance: Nuisance, key: Key) -> Model:
    if nuisance.spec(key).estimator is not None:
        return cross_fit(nuisance, key, _delta_target)
    return _g_estimate(nuisance, key, delta_moment(nuisance.scores()))


def fit_gamma(nuisance: Nuisance, key: Key) -> Model:
    """Fit mu_t; or, with no treatment recorded, the effect itself."""
    if nuisance.spec(key).estimator is not None:
        return cross_fit(nuisance, key, partial(_gamma_target, key.treated))
    scores = nuisance.scores()
    if key.treated is None:
        return _g_estimate(nuisance, key, unrecorded_moment(scores))
    adapts = _adapts(nuisance, key)
    moment = gamma_moment(scores, key.treated, adapts)
    if _anchor(nuisance, key, moment.link) == Key("gamma", 0):
        # Less the untreated arm's equations, these are the effect's own, which is what shrinks.
        effect_side = moment.a - scores.r * scores.residual(0)
        moment = Moment(effect_side, moment.b, moment.expected, moment.link)
    return _g_estimate(nuisance, key, moment)


def delta_moment(scores: Scores) -> Moment:
    """``sum x r (T - p_0 - S delta) = 0``."""
    return Moment(scores.r * scores.uptake, scores.moved(), _ones(scores), "tanh")


def gamma_moment(scores: Scores, t: int, adapts: bool) -> Moment:
    """``sum x r (R_t - g_t0 - (T - p_0) mu_t) = 0``."""
    a = scores.r * (scores.response(t) - scores.expected_response(t, 0))
    expected = scores.delta if adapts else _ones(scores)
    link = "logit" if scores.sample.binary else "identity"
    return Moment(a, scores.r * scores.uptake, expected, link)


def unrecorded_moment(scores: Scores) -> Moment:
    """``sum x delta (intention to treat - delta effect) = 0``."""
    square = scores.delta * scores.delta
    return Moment(scores.intention_to_treat() * scores.delta, square, square, "identity")


def _ones(scores: Scores) -> Tracked:
    return Tracked(np.broadcast_to(1.0, len(scores.s)))


def _adapts(nuisance: Nuisance, key: Key) -> bool:
    spec = nuisance.spec(key)
    return spec.terms is not None and spec.x.shape[1] > 1


def _anchor(nuisance: Nuisance, key: Key, link: str) -> Key | None:
    """Name the model whose slopes this one shrinks toward, or None for a constant."""
    if key.treated is None or not _adapts(nuisance, key):
        return None
    if nuisance.sample.binary:
        return Key("pooled" if link == "logit" else "pooled_linear")
    return Key("gamma", 0) if key.treated else Key("pooled")


def _g_estimate(nuisance: Nuisance, key: Key, moment: Moment) -> Model:
    link, fallbacks = moment.link, []
    root = _root(nuisance, key, moment, link)
    if link != "identity" and (root.separated or not root.converged):
        fallbacks.append(Fallback.IDENTITY_LINK)
        link, root = "identity", _root(nuisance, key, moment, "identity")
    if root.uninformed:
        fallbacks.append(Fallback.UNINFORMED)
    x = nuisance.spec(key).x
    values, equations = nuisance.predict(key, x, root.coef, link), None
    if nuisance.track:
        weights, anchor = nuisance.sample.rows.weights, _anchor(nuisance, key, link)
        unexplained = moment.a - moment.b * values.with_slopes({})
        equations = stack_equations(x, unexplained, root, weights, nuisance.models, anchor)
    return Model("g-estimation", values, tuple(fallbacks), link, root, equations)


def _root(nuisance: Nuisance, key: Key, moment: Moment, link: str) -> Root:
    spec = nuisance.spec(key)
    if not _adapts(nuisance, key):
        return nuisance.solve(key, spec.x, moment.a.value, moment.b.value, link)
    anchor = _anchor(nuisance, key, link)
    toward = None if anchor is None else nuisance.model(anchor).root
    centre = None if toward is None else toward.coef
    return shrunk_root(nuisance, spec, replace(moment, link=link), centre)


def _delta_target(scores: Scores) -> tuple[Array, Array]:
    return scores.compliance().value, np.ones(len(scores.s))


def _gamma_target(t: int | None, scores: Scores) -> tuple[Array, Array]:
    delta = scores.delta.value
    if t is None:
        return scores.intention_to_treat().value / delta, delta**2
    # Centring on a constant keeps the outcome's level out of the noise in K / delta.
    level = scores.sample.rows.mean(scores.y.value)
    centred = scores.complier(t).value - level * scores.compliance().value
    return level + centred / delta, delta**2
