"""Predict each row with a learner that was trained without it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.nuisance.learners import FULL_FOREST, TREES, FoldLearner, learn, learn_out_of_bag
from ivotr.nuisance.model import Fallback, Key, Model, Spec
from ivotr.scores.values import Scores

if TYPE_CHECKING:
    from ivotr.nuisance.fitting import Nuisance

LEARNED_CHANCE_LIMIT = 0.01
# Inside a fold, models only shape a learning score, and no interval rests on them.
LEARNING_TREES, LEARNING_FOLDS = 40, 2
Target = Callable[[Scores], tuple[Array, Array]]  # A response and its weights.


def cross_fit(nuisance: Nuisance, key: Key, target: Target, probability: bool = False) -> Model:
    order = np.argsort(nuisance.sample.rows.rank)  # Learners then ignore the frame's order.
    model = _out_of_bag(nuisance, key, target, probability, order)
    model = model or _in_folds(nuisance, key, target, probability, order)
    if not nuisance.spec(key).divided_by:
        return model
    values, low, high = model.values.value, LEARNED_CHANCE_LIMIT, 1 - LEARNED_CHANCE_LIMIT
    clipped = (Fallback.CLIPPED,) if values.min() < low or values.max() > high else ()
    return replace(
        model,
        values=Tracked(np.clip(values, low, high)),
        fallbacks=(*model.fallbacks, *clipped),
        by_fold=[np.clip(each, low, high) for each in model.by_fold],
    )


def _out_of_bag(
    nuisance: Nuisance, key: Key, target: Target, probability: bool, order: Array
) -> Model | None:
    """The preset forest needs no folds, unless rows are tied together in clusters or strata."""
    spec, sample = nuisance.spec(key), nuisance.sample
    tied = sample.rows.clusters is not None or sample.strata is not None
    if tied or not isinstance(spec.estimator, str) or spec.estimator != FULL_FOREST:
        return None
    y, weights = target(nuisance.scores())
    train, weights = order[weights[order] > 0], weights * sample.rows.weights
    trees = LEARNING_TREES if nuisance.held_out else TREES
    found = learn_out_of_bag(
        spec.x[train], y[train], weights[train], probability, nuisance.seed, trees
    )
    if found is None:
        return None
    values, rest = np.empty(len(y)), weights == 0
    values[train], values[rest] = found[1], found[0].predict(spec.x[rest])
    return Model("learner", Tracked(values), learned=found[:1])


def _in_folds(
    nuisance: Nuisance, key: Key, target: Target, probability: bool, order: Array
) -> Model:
    rows = nuisance.sample.rows
    count = LEARNING_FOLDS if nuisance.thrifty and nuisance.held_out else nuisance.folds
    fold_of = rows.folds(count)
    folds = range(min(count, rows.units))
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
    return Model("learner", Tracked(values), tuple(fallbacks), learned=learned, by_fold=by_fold)


def _learn_fold(
    spec: Spec, probability: bool, seed: int, job: tuple[Array, Array, Array, Array | slice]
) -> tuple[FoldLearner, Array]:
    train, y, weights, wanted = job
    model = learn(spec.estimator, spec.x[train], y[train], weights[train], probability, seed)
    return model, model.predict(spec.x[wanted])
