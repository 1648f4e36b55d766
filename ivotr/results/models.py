"""The fitted nuisance models as users see them."""

from functools import cached_property
from typing import Any

import pandas as pd

from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.estimands.keys import Key
from ivotr.nuisance.regressions import statsmodels_results
from ivotr.report.sentences import FALLBACKS


class NuisanceModel:
    """One fitted nuisance model, from the ``nuisance`` dict of a result.

    Attributes
    ----------
    kind : {"glm", "g-estimation", "learner", "known", "strata", "cutoff", "constant"}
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
        design = "strata" if analysis.study.window is None else "cutoff"
        self.kind = design if self._model.kind == "design" else self._model.kind
        self.link = self._model.link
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
        matrix, coef = matrix_of(self._analysis, self._key), self._model.root.coef
        names = ["Intercept", *matrix.names][: len(coef)]
        named = dict(zip(names, matrix.to_units[: len(coef), : len(coef)] @ coef))
        if self._model.offset is not None and self._key.role not in ("observed", "completed"):
            named |= self._analysis.design.assignment.named(self._model.offset)
        return pd.Series(named, name=self._name)

    @property
    def estimators(self) -> list[Any]:
        """A learner's fitted scikit-learn estimators, one for each fold, or one bagged forest.

        Gamma's predict only what a line on the covariates leaves, unless they are linear models or
        ``adaptive=False``.
        """
        return [learned.estimator for learned in self._model.learned]

    @cached_property
    def results(self) -> Any:
        """A GLM's statsmodels fit, with robust errors. None for other kinds of model."""
        if self.kind != "glm" or self._model.results is not None:
            return self._model.results
        nuisance, key = self._analysis.nuisance, self._key
        return statsmodels_results(
            nuisance, key, nuisance.spec(key), nuisance.response(key), self._model
        )

    def __repr__(self) -> str:
        return (
            f"NuisanceModel({self._name}: {self.kind}{f', {self.link} link' if self.link else ''})"
        )
