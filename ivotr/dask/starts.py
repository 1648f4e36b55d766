"""Where the Newton steps start: at the sample's solution, tamed where its rows were too few."""

from dataclasses import replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.dask.models import Models
from ivotr.engine.analysis import Analysis
from ivotr.estimands.keys import Key
from ivotr.nuisance.equations import solve
from ivotr.nuisance.g_estimation import gamma_anchor
from ivotr.nuisance.regressions import ROWS_PER_SLOPE
from ivotr.nuisance.solved import Solved
from ivotr.tall.equations import G_ESTIMATED
from ivotr.tall.newton import level_alone


def starting_models(sample: Analysis, fraction: float) -> Models:
    """The regressions come first, with any that others may come to be drawn toward."""
    nuisance = sample.nuisance
    nuisance.model(Key("pooled"))
    if sample.study.binary:
        nuisance.model(Key("pooled_linear"))
    models = Models.of(sample, fraction)
    working: dict[Key, Solved] = {}
    for key in sorted(models.trial.solved, key=lambda key: key.role in G_ESTIMATED):
        model, spec = models.trial.solved[key], nuisance.spec(key)
        coef = np.pad(model.root.coef, (0, spec.x.shape[1] - len(model.root.coef)))
        if key.role not in G_ESTIMATED and model.link == "logit":
            coef = _tamed(sample, key)
        elif key.role == "gamma" and model.link == "logit":
            anchor = gamma_anchor(key.treated, spec, True, "logit")
            if anchor in working and not working[anchor].root.coef[1:].any():
                coef = working[anchor].root.coef
        if key.role in G_ESTIMATED and spec.adapts and model.root.start is None:
            model = replace(model, root=replace(model.root, start=coef))  # It has only a level.
        working[key] = model.at(coef)
    return replace(models, trial=replace(models.trial, solved=working))


def _tamed(sample: Analysis, key: Key) -> Array:
    """A level with few rows also gets a little of the average, so that it is not held certain."""
    x, response = sample.nuisance.spec(key).x, sample.nuisance.response(key)
    events = response.y @ response.chosen
    if min(events, response.chosen.sum() - events) < ROWS_PER_SLOPE * x.shape[1]:
        return level_alone(sample.nuisance, key)
    weights, leverage = response.chosen * sample.rows.weights, np.einsum("ij,ij->i", x, x) / len(x)
    average = np.average(response.y, weights=weights)
    a, b = weights * response.y + leverage**2 * average, weights + leverage**2
    return solve(x, a, b, "logit", tolerance=1e-3).coef
