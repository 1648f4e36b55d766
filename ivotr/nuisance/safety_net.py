"""Catch, by gradient boosting, a pattern in the covariates that two regressions both miss.

The bias of a multiply robust estimate is a sum of products of two models' errors. If a function
g(L) has the score statistics z1 and z2 in the two regressions, leaving it out of both biases the
estimate by about ``z1 z2 / sqrt(n)`` standard errors. docs/methods/ has the derivation, under
"The safety net".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.thresholds import CLEAR_Z
from ivotr.formulas.boosted import Boosted, Covariate, covariates_of, features_of, one_thread
from ivotr.nuisance.score_test import ScoreTest
from ivotr.nuisance.selection import NOTABLE_BIAS

# With no pattern, each z is about standard normal, so both tests pass in well under 1% of studies.
LEARNED_Z = 2.0
# A few large steps are enough to show a pattern. Fitting it takes more and smaller ones.
TO_DETECT = {"max_iter": 5, "learning_rate": 0.5}
LEAVES = 16  # Our choice: half of scikit-learn's default, for speed.
TO_FIT = {"max_iter": 60, "learning_rate": 0.2}


@dataclass(frozen=True, eq=False)
class Pattern:
    """A pattern that two regressions miss: a column of each covariate that it mostly depends on,
    and the `bias` that it implies, in standard errors.
    """

    leading: tuple[int, ...]
    bias: float


class SafetyNet:
    """Learns residuals from the model columns `values` (rows by columns), in shuffled order.

    `sources` names each column's covariates. A leaf has at least `leaf` rows. The rows are the
    share `tested` of the study's.
    """

    def __init__(
        self, values: Array, sources: Sequence[frozenset[str]], leaf: int, tested: float
    ) -> None:
        self.values, self.leaf, self.tested = values, leaf, tested
        self.covariates = covariates_of(values, sources)
        self.features, self.factors = features_of(values, self.covariates)

    def shared_pattern(self, tests: Sequence[ScoreTest]) -> Pattern | None:
        """Learn each of two regressions' residuals out of fold, and test the prediction in both.

        With z1 its score statistic in the regression that it was learned from, and z2 in the other,
        it is a pattern if z1 > 2, |z2| > 3 and the bias ``z1 |z2| / sqrt(G tested)`` passes
        `NOTABLE_BIAS`, for G units.
        """
        for learned, other in (tests, tests[::-1]):
            halves, prediction, fitted = (
                learned.rows.folds_of_units(2),
                np.zeros(len(self.values)),
                [],
            )
            for half in (0, 1):
                held = halves == half
                if (trees := self._fitted(learned, ~held, TO_DETECT)) is None or not held.any():
                    break
                prediction[held] = self._predicted(trees, held)
                fitted.append(trees)
                # Half of the rows show about 0.7 of the final z, so most studies need one fit.
                bar = 1.0 if half else 0.5
                if (own := learned.z(prediction)) < bar * LEARNED_Z:
                    break
                if (shared := abs(other.z(prediction))) < bar * CLEAR_Z:
                    break
            else:
                bias = own * shared / np.sqrt(learned.rows.units * self.tested)
                if bias > NOTABLE_BIAS:
                    return Pattern(self._leading(fitted), bias)
        return None

    def best_steps(self, test: ScoreTest) -> int:
        """Count the steps of boosting a test's residual that predict a held-out third best."""
        held = test.rows.folds_of_units(3) == 0
        if (trees := self._fitted(test, ~held, TO_FIT)) is None or not held.any():
            return 0
        target, weights = test.raw_residual[held], test.row_weights[held]
        with one_thread():
            staged = [0.0, *trees.staged_predict(self.features[held])]
        return int(np.argmin([weights @ (target - each) ** 2 for each in staged]))

    def term(self, test: ScoreTest, name: str, steps: int) -> Boosted | None:
        """Boost a regression's residual on all rows. None means that there is nothing to learn."""
        everyone = np.ones(len(self.values), dtype=bool)
        if (
            not steps
            or (trees := self._fitted(test, everyone, TO_FIT | {"max_iter": steps})) is None
        ):
            return None
        return Boosted(name, self.covariates, trees, self._leading([trees]))

    def only_approximates(self, term: Boosted) -> bool:
        """Say whether a term's steps stand for a pattern in a continuous covariate.

        Their error then falls too slowly for its square to be small beside a standard error.
        """
        return any(k.continuous for k in self.covariates if k.columns[0] in term.leading)

    def _fitted(self, test: ScoreTest, among: Array, settings: dict[str, Any]) -> Any:
        """Boost a test's raw residual `among` some rows: weighted squared error, and trees of 16
        leaves.
        """
        from sklearn.ensemble import HistGradientBoostingRegressor

        used = among & (test.row_weights > 0)
        target, weights = test.raw_residual[used], test.row_weights[used]
        if len(target) < 2 * self.leaf or not target.any():
            return None
        trees = HistGradientBoostingRegressor(
            max_leaf_nodes=LEAVES,
            min_samples_leaf=self.leaf,
            categorical_features=self.factors if self.factors.any() else None,
            early_stopping=False,
            random_state=0,
            **settings,
        )
        relative = None if np.ptp(weights) == 0 else weights / weights.mean()
        with one_thread():
            return trees.fit(self.features[used], target, sample_weight=relative)

    def _predicted(self, trees: Any, among: Array) -> Array:
        with one_thread():
            return np.asarray(trees.predict(self.features[among]))

    def _leading(self, fitted: Sequence[Any]) -> tuple[int, ...]:
        """Find the covariates with at least a quarter of the top importance.

        A covariate's is ``sum (f(x*) - f(x))**2``, over the `fitted` trees f and the first 2,000
        rows. x* is x with that covariate's values in the reverse order.
        """
        values = self.values[:2000]

        def predicted(values: Array) -> Array:
            return np.hstack([Boosted("", self.covariates, each).terms(values) for each in fitted])

        def importance(covariate: Covariate) -> float:
            permuted = values.copy()
            permuted[:, covariate.columns] = values[::-1, covariate.columns]
            return float(np.sum((predicted(permuted) - usual) ** 2))

        usual = predicted(values)
        sizes = np.array([importance(each) for each in self.covariates])
        leading = np.flatnonzero(sizes >= sizes.max() / 4)
        return tuple(self.covariates[k].columns[0] for k in leading)
