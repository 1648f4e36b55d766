"""Predict each row with a learner that was trained on the other folds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.nuisance.learners import Learned, learn
from ivotr.nuisance.model import Fallback, Key, Model, Spec
from ivotr.scores.values import Scores

if TYPE_CHECKING:
    from ivotr.nuisance.fitting import Nuisance

LEARNED_CHANCE_LIMIT = 0.01
Target = Callable[[Scores], tuple[Array, Array]]  # A response and its weights.


def cross_fit(nuisance: Nuisance, key: Key, target: Target, probability: bool = False) -> Model:
    rows = nuisance.sample.rows
    fold_of = rows.folds(nuisance.folds)
    order = np.argsort(rows.rank)  # A learner's own randomness then ignores the frame's order.
    folds = range(min(nuisance.folds, rows.units))
    everywhere = key.role != "gamma" and any(
        nuisance.specs[role].estimator is not None for role in ("delta", "gamma")
    )
    jobs = []
    for fold in folds:
        y, weights = target(nuisance.scores(fold))
        weights = weights * rows.weights * (fold_of != fold)
        if not weights.any():  # The whole cell is in this fold.
            y, weights = np.full(len(y), y[fold_of != fold].mean()), 1.0 * (fold_of != fold)
        wanted = slice(None) if everywhere else fold_of == fold
        jobs.append((order[weights[order] > 0], y, weights, wanted))
    task = partial(_learn_fold, nuisance.spec(key), probability, nuisance.seed)
    learned, predictions = zip(*nuisance.runner.map(task, jobs, f"Fitting the {key.name} model"))
    fallbacks = list(dict.fromkeys(model.fallback for model in learned if model.fallback))
    values = np.empty(len(rows))
    for fold, predicted in zip(folds, predictions):
        values[fold_of == fold] = predicted[fold_of == fold] if everywhere else predicted
    by_fold = list(predictions) if everywhere else []
    if nuisance.spec(key).divided_by:
        low, high = LEARNED_CHANCE_LIMIT, 1 - LEARNED_CHANCE_LIMIT
        if values.min() < low or values.max() > high:
            fallbacks.append(Fallback.CLIPPED)
        values, by_fold = np.clip(values, low, high), [np.clip(p, low, high) for p in by_fold]
    return Model("learner", Tracked(values), tuple(fallbacks), learned=learned, by_fold=by_fold)


def _learn_fold(
    spec: Spec, probability: bool, seed: int, job: tuple[Array, Array, Array, Array | slice]
) -> tuple[Learned, Array]:
    train, y, weights, wanted = job
    model = learn(spec.estimator, spec.x[train], y[train], weights[train], probability, seed)
    return model, model.predict(spec.x[wanted])
