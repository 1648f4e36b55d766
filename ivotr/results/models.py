"""The fitted nuisance models as users see them, and their predictions for new rows."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.design.basis import Design
from ivotr.inference.sandwich import coefficient_covariance
from ivotr.nuisance.equations import link_slope
from ivotr.nuisance.model import model_name
from ivotr.results.analysis import Analysis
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

    def __init__(self, analysis: Analysis, name: str) -> None:
        self._analysis, self._name = analysis, name
        self._model = analysis.nuisance.models[name]
        self._key = name.split("_")[0]
        self.kind, self.link, self.notes = self._model.kind, self._model.link, self._model.notes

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
        names = ["Intercept", *design.recipe.names][: len(coef)]
        return pd.Series(design.to_units[: len(coef), : len(coef)] @ coef, names, name=self._name)

    @property
    def estimators(self) -> list[Any]:
        """A learner's fitted scikit-learn estimators, one for each fold."""
        return [learned.estimator for learned in self._model.learned]

    @cached_property
    def results(self) -> Any:
        """A GLM as statsmodels results, with robust errors. None for other kinds of model."""
        if self.kind != "glm":
            return None
        from statsmodels.genmod import families
        from statsmodels.genmod.generalized_linear_model import GLM

        study, coef = self._analysis.study, self.coef
        assert coef is not None
        t = {"untreated": 0, "treated": 1}.get(self._name.partition("_")[2].split("_")[0])
        by_arm = study.s is not None and self._key != "instrument"
        s = int(self._name.endswith("_encouraged")) if by_arm else None
        y, chosen = self._analysis.nuisance.regression_rows(self._key, t, s)
        used = chosen > 0
        values = _design(self._analysis, self._key).values[used, : len(coef) - 1]
        x = pd.DataFrame(
            np.column_stack([np.ones(len(values)), values]), study.index[used], coef.index
        )
        family = families.Binomial() if self.link == "logit" else families.Gaussian()
        response = pd.Series(y[used], x.index, name=self._key)
        errors: dict[str, Any] = {"cov_type": "HC0"}
        if study.clusters is not None:
            errors = {"cov_type": "cluster", "cov_kwds": {"groups": study.clusters[used]}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Separation is in `notes`; weights are meant.
            model = GLM(response, x, family, var_weights=study.weights[used])
            return model.fit(coef.to_numpy(), **errors)

    def __repr__(self) -> str:
        return (
            f"NuisanceModel({self._name}: {self.kind}{f', {self.link} link' if self.link else ''})"
        )


def _design(analysis: Analysis, key: str) -> Design:
    return analysis.study.designs.get(key, analysis.study.covariates)


def _new_rows(analysis: Analysis, key: str, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
    design = _design(analysis, key)
    values, complete = design.recipe.apply(frame)
    return design.basis_of(values), values, complete


def predict_model(
    analysis: Analysis, frame: pd.DataFrame, key: str, t: int | None, s: int
) -> Array:
    basis, values, complete = _new_rows(analysis, key, frame)
    result = np.full(len(frame), np.nan)
    result[complete] = analysis.nuisance.model(key, t, s).predict(basis, values)
    return result


def predict_effect(analysis: Analysis, frame: pd.DataFrame, level: float) -> pd.DataFrame:
    """Give the modelled effect in each row, with the delta method's error where there is one."""
    key = "outcome" if analysis.study.s is None else "gamma"
    signs = {1: 1.0, 0: -1.0} if analysis.has_levels else {None: 1.0}
    basis, values, complete = _new_rows(analysis, key, frame)
    estimates, errors = np.full((2, len(frame)), np.nan)
    estimates[complete], gradients = 0.0, {}
    for t, sign in signs.items():
        model = analysis.nuisance.model(key, t)
        predicted = model.predict(basis, values)
        estimates[complete] += sign * predicted
        if model.root is not None:
            x = basis[:, : len(model.root.coef)]
            slope = link_slope(model.link, predicted)
            gradients[model_name(key, t)] = sign * x * slope[:, None]
    if gradients:
        covariance = coefficient_covariance(
            list(gradients), analysis.nuisance.models, analysis.rows
        )
        errors[complete] = linear_errors(np.hstack(list(gradients.values())), covariance)
    return pd.DataFrame(interval_columns(estimates, errors, level), frame.index)
