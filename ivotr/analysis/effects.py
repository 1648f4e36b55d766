"""Each person's effect, from the same model that the default rules use."""

from functools import cached_property

import numpy as np

from ivotr.analysis.engine import Analysis
from ivotr.core import sizes
from ivotr.core.arrays import Array, blocks
from ivotr.frames.table import Table
from ivotr.identification.base import Figure
from ivotr.smoothing.effect_model import Detail, Effect, EffectModel
from ivotr.smoothing.features import Features, make_features
from ivotr.smoothing.smoother import Smoother


class Effects:
    """The model of the population's effect, before cost, on the formula's covariates."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.matrix = analysis, analysis.study.covariates

    @property
    def by_default(self) -> bool:
        """Say whether `effect()` is to come from here, and not from models that the user set."""
        analysis = self.analysis
        adapts = analysis.nuisance.specs["gamma"].terms is not None
        return adapts and analysis.has(Figure.INSTRUMENT) and bool(self.matrix.recipe.names)

    def features(self) -> Features:
        return make_features(self.matrix.basis, self.matrix.terms, self.analysis.rows)

    def model(self) -> EffectModel:
        analysis, features = self.analysis, self.features()
        target, rows = analysis.target.for_target(compliers=False), analysis.rows
        target.fit_models(analysis.scores)
        score = target.benefit(
            analysis.nuisance.untracked().scores(), "mr", Smoother(features, rows)
        )
        detail = Detail.THOROUGH if rows.size >= sizes.THOROUGH_ROWS else Detail.USUAL
        return EffectModel(features, rows, score.values, score.hint, score.outcome, detail)

    @cached_property
    def fitted(self) -> Effect:
        return self.model().fit()

    def predict(self, table: Table | None) -> tuple[Array, Array]:
        """Give each row's effect and its error, with NaN where a covariate is missing."""
        matrix, effect = self.matrix, self.fitted
        values, complete = matrix.own, np.ones(len(matrix.own), dtype=bool)
        if table is not None:
            values, complete = matrix.recipe.apply(table)
        level_error, loadings = self.analysis.average_effect(compliers=False).se, matrix.loadings
        found, result = np.empty((2, len(values))), np.full((2, len(complete)), np.nan)
        for rows in blocks(len(values), 1):
            x = effect.features.of((values[rows] - matrix.centre) @ loadings)
            found[:, rows] = effect.predict(x, level_error)
        if self.analysis.study.binary and self.analysis.study.step is None:
            found[0] = found[0].clip(-1, 1)
        result[:, complete] = found
        return result[0], result[1]
