"""The fitted nuisance models as users see them, and their predictions for new rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.formulas.design import Design
from ivotr.frames.table import Table
from ivotr.inference.sandwich import coefficient_covariance
from ivotr.nuisance.model import Key, mean_and_slope
from ivotr.nuisance.regressions import statsmodels_results
from ivotr.results.analysis import Analysis
from ivotr.results.notes import FALLBACKS
from ivotr.results.tables import interval_columns, linear_errors


class NuisanceModel:
    """One fitted nuisance model, from the ``nuisance`` dict of a result.

    Attributes
    ----------
    kind : {"glm", "g-estimation", "learner", "known", "constant"}
    link : str
        The link of a parametric model.
    notes : tuple of str
        The fallbacks that it took.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ age | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> res.nuisance["treatment"].results.params.round(2).to_dict()
    {'Intercept': -2.01, 'age': 0.06}
    """

    def __init__(self, analysis: Analysis, key: Key) -> None:
        self._analysis, self._key, self._name = analysis, key, key.name
        self._model = analysis.nuisance.models[key]
        self.kind, self.link = self._model.kind, self._model.link
        self.notes = tuple(FALLBACKS[each] for each in self._model.fallbacks)

    @property
    def fitted(self) -> pd.Series:
        """The predictions for the rows used. A learner's are out of fold."""
        return pd.Series(
            self._model.values.value, self._analysis.study.index, name=self._name, copy=True
        )

    @property
    def coef(self) -> pd.Series | None:
        """A parametric model's coefficients on the link's scale, in the covariates' units."""
        if self._model.root is None:
            return None
        design, coef = _design(self._analysis, self._key), self._model.root.coef
        names = ["Intercept", *design.names][: len(coef)]
        return pd.Series(design.to_units[: len(coef), : len(coef)] @ coef, names, name=self._name)

    @property
    def estimators(self) -> list[Any]:
        """A learner's fitted scikit-learn estimators, one for each fold."""
        return [learned.estimator for learned in self._model.learned]

    @cached_property
    def results(self) -> Any:
        """A GLM's statsmodels fit, with robust errors. None for other kinds of model."""
        if self.kind != "glm" or self._model.results is not None:
            return self._model.results
        return statsmodels_results(self._analysis.nuisance, self._key, self._model)

    def __repr__(self) -> str:
        return (
            f"NuisanceModel({self._name}: {self.kind}{f', {self.link} link' if self.link else ''})"
        )


def _design(analysis: Analysis, key: Key) -> Design:
    design = analysis.nuisance.spec(key).design
    assert design is not None
    return design


def _new_rows(analysis: Analysis, key: Key, frame: Table) -> tuple[Array, Array, Array]:
    design = _design(analysis, key)
    values, complete = design.recipe.apply(frame)
    return design.basis_of(values), values, complete


def predict_steady(analysis: Analysis, frame: Table, key: Key) -> Array:
    basis, values, complete = _new_rows(analysis, key, frame)
    result = np.full(len(frame), np.nan)
    result[complete] = analysis.nuisance.steady_model(key).predict(basis, values)
    return result


def predict_effect(analysis: Analysis, frame: Table, level: float) -> pd.DataFrame:
    """Give the modelled effect in each row, with the delta method's error where there is one."""
    role = "outcome" if analysis.study.s is None else "gamma"
    signs = {Key(role, 1): 1.0, Key(role, 0): -1.0} if analysis.has_levels else {Key(role): 1.0}
    basis, values, complete = _new_rows(analysis, Key(role), frame)
    estimates, errors = np.full((2, len(frame)), np.nan)
    estimates[complete], gradients = 0.0, {}
    for key, sign in signs.items():
        model = analysis.nuisance.model(key)
        estimates[complete] += sign * model.predict(basis, values)
        if model.root is not None:
            slope = mean_and_slope(basis, model.root.coef, model.link, model.family)[1]
            gradients[key] = sign * basis[:, : len(model.root.coef)] * slope[:, None]
    if gradients:
        covariance = coefficient_covariance(
            list(gradients), analysis.nuisance.models, analysis.rows
        )
        errors[complete] = linear_errors(np.hstack(list(gradients.values())), covariance)
    return pd.DataFrame(interval_columns(estimates, errors, level), frame.index)
