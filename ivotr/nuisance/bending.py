"""Find the continuous covariates in which a regression is clearly not straight."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, gram
from ivotr.design.rows import Rows
from ivotr.formulas.bends import Bend, possible_bend
from ivotr.nuisance.equations import solve
from ivotr.nuisance.model import mean_and_slope

ROWS_PER_TERM = 22
MINORITY = 0.25


class Curvature:
    """A robust score test of extra terms in one regression, which has a level for each cell.

    `centred` takes out the levels of any groups, and the regression is then linear.
    """

    def __init__(
        self,
        basis: Array,
        y: Array,
        cells: Sequence[Array],
        rows: Rows,
        seen: Array | bool,
        centred: Callable[[Array], Array] | None,
    ) -> None:
        self.x, self.centred = np.vstack([basis.T, *cells]).T if cells else basis, centred
        if centred is not None:
            y, self.x = centred(y), np.vstack([self.x.T[:1], centred(self.x.T[1:])]).T
        link = "logit" if ((y == 0) | (y == 1)).all() else "identity"
        weights = rows.weights * seen
        root = solve(self.x, weights * y, weights, link, tolerance=1e-5)
        mean, slope = mean_and_slope(self.x, root.coef, link)
        self.rows, self.inverse, self.weights = rows, root.inverse, weights * slope
        self.residual = weights * (y - mean)
        if np.abs(y - mean).max() < 1e-6 * np.ptp(y):  # Only rounding error is left to test.
            self.residual = np.zeros(len(y))

    def chi_square(self, terms: Array) -> float:
        terms = terms if self.centred is None else self.centred(terms.T).T
        new = terms - ((self.inverse @ gram(self.x, self.weights, terms)).T @ self.x.T).T
        if np.abs(new).max() < 1e-6:
            return 0.0
        score, parts = self.residual @ new, self.rows.by_unit(new * self.residual[:, None])
        units = len(parts) if self.rows.counts is None else self.rows.size
        variance = parts.T @ parts - np.outer(score, score) / units
        wald = score @ np.linalg.pinv(variance, 1e-10, True) @ score
        return float(units * np.log1p(max(wald, 0.0) / units))  # As a likelihood ratio would be.


def telling_rows(rows: Rows, sources: Sequence[frozenset[str]], values: Array) -> Array:
    """Pick the rows to look for bends in.

    The bias from a missed bend is a product of two errors. Each is too small to be seen in these
    rows, so it is far below the standard error if they far outnumber the root of all rows.
    That fails for a minority in whom alone a covariate varies, so then all rows are used.
    """
    few = rows.sample(max(sizes.TALL, round(sizes.ROWS_PER_ROOT * math.sqrt(len(rows)))))
    if len(few) < len(rows) and any(_varies_in_few(values[few, k]) for k in _alone(sources)):
        return np.arange(len(rows))
    return few


def _varies_in_few(values: Array) -> bool:
    others = values[values != np.median(values)]
    return bool(0 < len(others) < MINORITY * len(values) and np.ptp(others) > 0)


def possible_bends(sources: Sequence[frozenset[str]], values: Array) -> list[Bend]:
    return [bend for column in _alone(sources) if (bend := possible_bend(values, column))]


def _alone(sources: Sequence[frozenset[str]]) -> list[int]:
    """A covariate that the formula already curves, with several columns, is left as it is."""
    columns = Counter(sources)
    return [k for k, source in enumerate(sources) if len(source) == 1 and columns[source] == 1]


def choose_bends(
    bends: Sequence[Bend], values: Array, tests: Sequence[Curvature], size: int
) -> list[Bend]:
    """Keep each bend that any test puts over the bar of the Bayesian information criterion.

    If the rows are too few for them all, the clearest are kept.
    """
    margins = {}
    for bend in bends:
        terms, bar = bend.terms(values), bend.width * math.log(max(size, 200))
        margins[bend] = max(test.chi_square(terms) for test in tests) - bar
    room, chosen = (size - 2 * values.shape[1]) / ROWS_PER_TERM, set()
    for bend in sorted(bends, key=lambda bend: -margins[bend]):
        if margins[bend] > 0 and bend.width <= room:
            chosen.add(bend)
            room -= bend.width
    return [bend for bend in bends if bend in chosen]
