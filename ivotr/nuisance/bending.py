"""Give a default model the terms that its regressions clearly lack."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array, take_rows
from ivotr.design.rows import Rows
from ivotr.formulas.bends import Bend, possible_bend
from ivotr.formulas.model_matrix import ModelMatrix, shaped_matrix
from ivotr.nuisance.crossing import find_products
from ivotr.nuisance.curvature import Curvature

ROWS_PER_TERM = 22
MINORITY = 0.25


def adapted(
    matrix: ModelMatrix, tests: Sequence[Curvature], tested: Array, weights: Array
) -> ModelMatrix:
    """Add the bends, products and steps that any of the `tests`, on the rows `tested`, demands."""
    sources, size, counts = matrix.recipe.sources, tests[0].rows.size, tests[0].rows.counts
    values = take_rows(matrix.own, tested)
    room = (size - 2 * values.shape[1]) / ROWS_PER_TERM
    possible = [
        bend for column in _alone(sources) if (bend := possible_bend(values, column, counts))
    ]
    if bends := _chosen_bends(possible, values, tests, room):
        terms = np.hstack([bend.terms(values) for bend in bends])
        tests, room = [test.with_terms(terms) for test in tests], room - terms.shape[1]
    share = 1.0 if counts is not None else len(tested) / len(weights)
    products = find_products(sources, values, bends, tests, room, share)
    return shaped_matrix(matrix, [*bends, *products], weights)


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


def _alone(sources: Sequence[frozenset[str]]) -> list[int]:
    """A covariate that the formula already curves, with several columns, is left as it is."""
    columns = Counter(sources)
    return [k for k, source in enumerate(sources) if len(source) == 1 and columns[source] == 1]


def _chosen_bends(
    bends: Sequence[Bend], values: Array, tests: Sequence[Curvature], room: float
) -> list[Bend]:
    """Keep each bend that any test puts over the bar of the Bayesian information criterion.

    If the rows are too few for them all, the clearest are kept.
    """
    margins = {}
    for bend in bends:
        terms, bar = bend.terms(values), bend.width * math.log(max(tests[0].rows.size, 200))
        margins[bend] = max(test.chi_square(terms) for test in tests) - bar
    chosen = set()
    for bend in sorted(bends, key=lambda bend: -margins[bend]):
        if margins[bend] > 0 and bend.width <= room:
            chosen.add(bend)
            room -= bend.width
    return [bend for bend in bends if bend in chosen]
