"""Give a default model the terms that its regressions clearly lack."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import chdtrc

from ivotr.core.arrays import Array, take_rows
from ivotr.design.rows import Rows
from ivotr.formulas.interactions import Interaction
from ivotr.formulas.model_matrix import Shape
from ivotr.formulas.splines import Spline, possible_spline
from ivotr.nuisance.forward_selection import ROWS_PER_TERM, find_interactions
from ivotr.nuisance.score_test import ScoreTest

MINORITY = 0.25  # Our choice. A sample would hold too few of so small a share.
NOTABLE_BIAS = 0.1  # In standard errors. It costs a 95% interval a tenth of a point of coverage.
WARNED_BIAS = 0.5  # It brings a 95% interval's coverage down to 92%.


def select_terms(
    sources: Sequence[frozenset[str]],
    values: Array,
    tests: Sequence[ScoreTest],
    tested: float = 1.0,
    chosen: Sequence[Shape] = (),
    shared_p: float = 1.0,
) -> list[Shape]:
    """Give the splines, interactions and thresholds that any of the `tests` demands.

    `values` has the formula's model columns in the tests' rows, which are the share `tested` of
    all. `sources` names each column's covariates. The tests already have the shapes `chosen`.
    A second test must give the term a p-value of at most `shared_p`.
    """
    spare_columns = _spare_columns(values, tests, chosen)
    had = [each for each in chosen if isinstance(each, Spline)]
    if splines := select_splines(sources, values, tests, chosen, shared_p):
        terms = np.hstack([spline.terms(values) for spline in splines])
        tests, spare_columns = (
            [test.with_terms(terms) for test in tests],
            spare_columns - terms.shape[1],
        )
    products = [each for each in chosen if isinstance(each, Interaction)]
    matters = partial(_could_bias, tested=tested, shared_p=shared_p)
    return [
        *splines,
        *find_interactions(
            sources, values, [*had, *splines], products, tests, spare_columns, matters
        ),
    ]


def _could_bias(
    terms: Array, statistic: float, others: Sequence[ScoreTest], tested: float, shared_p: float
) -> bool:
    """Say whether to add `terms` (n, q) that have a clear chi-square `statistic` in one regression.

    With c their largest chi-square in the `others`, or q if that is more, leaving them out biases
    an estimate by about ``sqrt(statistic c / (G tested))`` standard errors, for G units. That must
    pass `NOTABLE_BIAS`, and c must have a p-value of at most `shared_p`.
    """
    if not others:
        return True
    width, second = terms.shape[1], max(each.chi_square(terms) for each in others)
    bias = math.sqrt(statistic * max(second, width) / others[0].rows.units / tested)
    return bias > NOTABLE_BIAS and chdtrc(width, second) <= shared_p


def rows_to_search(rows: Rows, sources: Sequence[frozenset[str]], values: Array) -> Array:
    """Pick the rows to search for terms in: `Rows.ample`, or all if a covariate varies in a
    minority.

    The bias from a missed term is a product of two errors. Each is too small to be seen in these
    rows, so it is far below the standard error if they far outnumber the root of all rows.
    """
    few = rows.ample()
    if len(few) == len(rows):
        return few
    drawn = take_rows(values, few)
    return (
        np.arange(len(rows)) if any(_varies_in_few(drawn[:, k]) for k in _alone(sources)) else few
    )


def _varies_in_few(values: Array) -> bool:
    """Say whether under `MINORITY` of the values differ from the median, and those vary."""
    others = values[values != np.median(values)]
    return bool(0 < len(others) < MINORITY * len(values) and np.ptp(others) > 0)


def _alone(sources: Sequence[frozenset[str]]) -> list[int]:
    """A covariate that the formula already curves, with several columns, is left as it is."""
    columns = Counter(sources)
    return [k for k, source in enumerate(sources) if len(source) == 1 and columns[source] == 1]


def _spare_columns(values: Array, tests: Sequence[ScoreTest], chosen: Sequence[Shape]) -> float:
    """Count the further columns that the rows can bear."""
    spare = tests[0].rows.size - 2 * values.shape[1]
    return spare / ROWS_PER_TERM - sum(each.width for each in chosen)


def select_splines(
    sources: Sequence[frozenset[str]],
    values: Array,
    tests: Sequence[ScoreTest],
    chosen: Sequence[Shape],
    shared_p: float = 1.0,
) -> list[Spline]:
    """Give each spline whose chi-square, in any test, beats ``q log(max(n, 200))`` for its q
    columns.

    That is Schwarz's (1978) criterion. If the rows are too few for all that pass, the clearest are
    kept. The arguments are those of `select_terms`.
    """
    curved, spare_columns = (
        {e.column for e in chosen if isinstance(e, Spline)},
        _spare_columns(values, tests, chosen),
    )
    possible = (
        possible_spline(values, k, tests[0].rows) for k in _alone(sources) if k not in curved
    )
    splines = list(filter(None, possible))
    margins = {}
    for spline in splines:
        terms, bar = spline.terms(values), spline.width * math.log(max(tests[0].rows.size, 200))
        statistics = sorted(test.chi_square(terms) for test in tests)
        shared = chdtrc(spline.width, statistics[-2:][0]) <= shared_p
        margins[spline] = shared * statistics[-1] - bar
    kept = set()
    for spline in sorted(splines, key=lambda spline: -margins[spline]):
        if margins[spline] > 0 and spline.width <= spare_columns:
            kept.add(spline)
            spare_columns -= spline.width
    return [spline for spline in splines if spline in kept]
