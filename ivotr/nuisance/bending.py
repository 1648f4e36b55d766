"""Find the continuous covariates in which a regression is clearly not straight."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ivotr.core.arrays import Array, gram
from ivotr.core.repeats import Repeats, distinct
from ivotr.core.sample import Rows
from ivotr.formulas.bends import Bend, possible_bend
from ivotr.formulas.design import Design
from ivotr.nuisance.equations import solve
from ivotr.nuisance.model import mean_and_slope

ROWS_PER_TERM = 20


class Curvature:
    """A robust score test of extra terms in one regression, which has a level for each cell."""

    def __init__(
        self, basis: Array, y: Array, cells: Sequence[Array], rows: Rows, seen: Array
    ) -> None:
        self.x = np.vstack([basis.T, *cells]).T if cells else basis
        link = "logit" if ((y == 0) | (y == 1)).all() else "identity"
        weights = rows.weights * seen
        root = solve(self.x, weights * y, weights, link, tolerance=1e-5)
        mean, slope = mean_and_slope(self.x, root.coef, link)
        self.rows, self.inverse, self.weights = rows, root.inverse, weights * slope
        self.residual = weights * (y - mean)
        if np.abs(y - mean).max() < 1e-6 * np.ptp(y):  # Only rounding error is left to test.
            self.residual = np.zeros(len(y))

    def chi_square(self, terms: Array) -> float:
        new = terms - self.x @ (self.inverse @ gram(self.x, self.weights, terms))
        if np.abs(new).max() < 1e-6:
            return 0.0
        score, parts = self.residual @ new, self.rows.by_unit(new * self.residual[:, None])
        units = len(parts) if self.rows.counts is None else self.rows.size
        # Centred, so that a few clusters can still give a large statistic.
        variance = parts.T @ parts - np.outer(score, score) / units
        return float(score @ np.linalg.pinv(variance, 1e-10, True) @ score)


def choose_bends(
    design: Design, tests: Sequence[Curvature], rows: Rows, repeats: Repeats | None
) -> list[Bend]:
    """Keep each bend that any test puts over the bar of the Bayesian information criterion.

    A covariate that the formula already curves, with several columns, is left as it is.
    """
    sources, values = design.recipe.sources, distinct(repeats, rows, design.values)[0]
    columns, chosen = Counter(sources), []
    for column, source in enumerate(sources):
        alone = len(source) == 1 and columns[source] == 1
        if alone and (bend := possible_bend(design.values, column)):
            terms = bend.terms(values)
            bar = bend.width * math.log(max(len(rows), 200))
            if any(test.chi_square(terms) > bar for test in tests):
                chosen.append(bend)
    width = len(sources) + sum(bend.width for bend in chosen)
    return chosen if len(rows) >= ROWS_PER_TERM * (width - len(sources)) + 2 * width else []
