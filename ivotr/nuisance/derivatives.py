"""Sum the derivatives of scores and estimating equations in the models' coefficients."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from ivotr.core.arrays import Array, block_of, gram, grams
from ivotr.core.calculations import Walks, alone
from ivotr.core.computed import begins_with
from ivotr.core.factored import factors_of
from ivotr.core.tracked import OUTCOME, Sweep, Tracked
from ivotr.core.walks import Sums
from ivotr.estimands.keys import Key
from ivotr.nuisance.equations import Root
from ivotr.nuisance.model import Anchor, Equations, Model, equations_of

Product = tuple[Array, Array, Array]  # x, w and z, for x' diag(w) z. Only w is of one block.
ByRow = dict[Any, Array]  # Each row's derivative in what is no model, such as r.


def cross_products(sweep: Sweep, wanted: Mapping[Any, Product]) -> Sums:
    """Give each of the `wanted` products in one block. Those of one matrix are made together."""

    def block(x: Array) -> Array:
        assert isinstance(sweep.part, slice)
        return sweep.value(x) if factors_of(x) is None else block_of(x, sweep.part)

    found, sharing = Sums(), defaultdict[int, list[tuple[Hashable, Array]]](list)
    for name, (x, weights, z) in wanted.items():
        wider, narrower = (x, z) if x.shape[1] >= z.shape[1] else (z, x)
        if begins_with(wider, narrower) and factors_of(wider) is None:
            sharing[id(wider)].append((name, wider))
        else:
            found[name] = gram(block(x), weights, block(z))
    for group in sharing.values():
        names = [name for name, _ in group]
        for name, whole in zip(names, grams(block(group[0][1]), [wanted[k][1] for k in names])):
            found[name] = whole[: wanted[name][0].shape[1], : wanted[name][2].shape[1]]
    return found


def room_for_rows(values: Tracked, outcome: bool = False) -> ByRow:
    """Give the arrays that `in_models` is to fill. Only with `outcome` is there one for Y."""
    keys = (key for key in values.keys if key not in values.models)
    return {key: np.empty(values.size) for key in keys if outcome or key != OUTCOME}


def in_models(
    sweep: Sweep, values: Tracked, weights: Array, by_row: ByRow
) -> Iterator[tuple[Key, Array]]:
    """Give w times the derivative in each model's linear predictor. Others go in `by_row`."""
    for key, partial in sweep.partials(values).items() if values.keys else ():
        if key in by_row:
            by_row[key][sweep.part] = partial
        elif isinstance(key, Key):
            yield key, sweep.value(weights) * partial


def derivative_products(
    sweep: Sweep,
    x: Array,
    values: Tracked,
    weights: Array,
    models: Mapping[Key, Model],
    by_row: ByRow,
) -> dict[Key, Product]:
    """List the products that differentiate ``sum w x values`` in each model's coefficients."""
    return {
        key: (equations_of(models, key).x, weighted, x)
        for key, weighted in in_models(sweep, values, weights, by_row)
    }


def derivatives(
    x: Array, values: Tracked, weights: Array, models: Mapping[Key, Model]
) -> Walks[tuple[Sums, ByRow]]:
    """Differentiate ``sum w x values`` in each model's coefficients: (its terms, x's columns).

    Also gives each row's derivative (n,) of `values` in what the design made, such as r.
    """
    by_row = room_for_rows(values)

    def products(sweep: Sweep) -> Sums:
        wanted = derivative_products(sweep, x, values, weights, models, by_row)
        return cross_products(sweep, wanted)

    return (yield products) if by_row or values.models else Sums(), by_row


def derivatives_of_sum(
    sweep: Sweep, score: Tracked, weights: Array, models: Mapping[Key, Model], by_row: ByRow
) -> Sums:
    """Differentiate one block's ``sum w score`` in each model's coefficients: (its terms,)."""
    weighted = in_models(sweep, score, weights, by_row)
    return Sums({key: each @ sweep.value(equations_of(models, key).x) for key, each in weighted})


def stack_equations(
    x: Array,
    unexplained: Tracked,
    root: Root,
    weights: Array,
    models: dict[Key, Model],
    anchor: Anchor | None = None,
) -> Equations:
    """Record a solved model's equations, ``sum w x e = 0``, for the sandwich (Stefanski and Boos
    2002).

    e is `unexplained` (n,), which tracks the models that it was built from. The coefficients'
    derivative in a parent's is ``J^-1 d(sum w x e)/d(parent)``, plus their pull toward any
    `anchor`.
    """
    found, row_derivatives = alone(len(x), derivatives(x, unexplained, weights, models))
    parents = {key: root.inverse @ each.T for key, each in found.items()}
    if anchor is not None and root.pull is not None and models[anchor.key].equations is not None:
        pull = root.pull if anchor.to_cell is None else root.pull @ anchor.to_cell
        parents[anchor.key] = parents.get(anchor.key, 0.0) + pull
    return Equations(x, unexplained, root.inverse, parents, row_derivatives)
