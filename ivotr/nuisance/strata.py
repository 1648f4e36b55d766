"""The instrument's model under strata: each stratum's own mean, exactly."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from ivotr.core.strata import make_blocking, stratum_means
from ivotr.core.tracked import Tracked
from ivotr.nuisance.model import Model

if TYPE_CHECKING:
    from ivotr.nuisance.fitting import Nuisance


def fit_strata(nuisance: Nuisance) -> Model:
    sample, rows = nuisance.sample, nuisance.sample.rows
    assert sample.strata is not None and sample.s is not None
    model = Model("strata", Tracked(stratum_means(sample.strata, sample.s, rows.weights)))
    if not nuisance.track:
        return model
    r = replace(nuisance.scores(), fitted=lambda *_: model.values).contrast().value
    two_arms = sample.instruments is None
    return replace(
        model, blocking=make_blocking(sample.strata, r, rows.weights, rows.clusters, two_arms)
    )
