"""Per-row values that know how they depend on the fitted models.

Each score is written once, as arithmetic on `Tracked` values. A `Sweep` reads exact derivatives
from it, by the chain rule run backward. On tall data the arithmetic is only recorded, and is done a
block of rows at a time, so that no step of it takes memory.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array

OUTCOME = "outcome"  # The key of a value's derivative in the row's own outcome.
CONTRAST = "contrast"  # That of its derivative in the row's own r.


class Tracked:
    """One value per row. `slopes` are its derivatives in some models' linear predictors.

    `keys` names all that it has a derivative in, through its own slopes or its inputs'.
    """

    __array_ufunc__ = None  # Makes `array * tracked` come to __rmul__.

    def __init__(self, value: Array, slopes: Mapping[Any, Operand] | None = None) -> None:
        self.size, self.slopes = len(value), slopes or {}
        self.keys = dict.fromkeys(self.slopes)
        self._stored: Array | None = value
        self._step: Callable[..., Array] = np.asarray
        self._inputs: tuple[Operand, ...] = ()
        self._depth = 0

    @property
    def value(self) -> Array:
        """All the values. On tall data each reading computes them, unless they are `held`."""
        return values_of(self)[0] if self._stored is None else self._stored

    def held(self) -> Tracked:
        """Keep the values, as they will be read often."""
        self._stored = self.value
        return self

    def with_slopes(self, slopes: Mapping[Any, Operand]) -> Tracked:
        """Give the same values, with these derivatives in place of any others."""
        if self._stored is not None:
            return Tracked(self._stored, slopes)
        assert not slopes or not self.keys
        result = _derived(np.asarray, self)
        result.slopes, result.keys = slopes, dict.fromkeys(slopes)
        return result

    @property
    def models(self) -> list[Any]:
        """The keys of the derivatives in models, which are tuples."""
        return [key for key in self.keys if isinstance(key, tuple)]

    def __add__(self, other: Operand) -> Tracked:
        return _derived(operator.add, self, other)

    def __sub__(self, other: Operand) -> Tracked:
        return _derived(operator.sub, self, other)

    def __rsub__(self, other: Array | float) -> Tracked:
        return _derived(operator.sub, other, self)

    def __mul__(self, other: Operand) -> Tracked:
        return _derived(operator.mul, self, other)

    def __truediv__(self, other: Operand) -> Tracked:
        return _derived(operator.truediv, self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def reciprocal(self) -> Tracked:
        return _derived(operator.truediv, 1.0, self)

    def replaced(self, where: Array, value: Array | float) -> Tracked:
        """Overwrite some rows with constants, which have no derivative."""
        return _derived(np.where, where, value, self) if where.any() else self

    def moved(self, key: Any, by: Array) -> Tracked:
        """Do the same arithmetic after adding `by` to the source that has its own slope in `key`.

        The result has no derivative in that key.
        """
        again: dict[Any, Operand] = {}
        for node in (*reversed(self._sources), self):
            if key in node.slopes:
                again[node] = Tracked(node.value + by)
            elif key in node.keys:
                inputs = (again.get(x, x) if isinstance(x, Tracked) else x for x in node._inputs)
                again[node] = _derived(node._step, *inputs)
        return cast(Tracked, again.get(self, self))

    @cached_property
    def _sources(self) -> list[Tracked]:
        """List what this is made from and has derivatives, each before its own inputs."""
        found: dict[Tracked, None] = {}
        waiting = [self]
        while waiting:
            for each in waiting.pop()._inputs:
                if isinstance(each, Tracked) and each.keys and each not in found:
                    found[each] = None
                    waiting.append(each)
        return sorted(found, key=lambda each: -each._depth)


Operand = Tracked | Array | float


def _derived(step: Callable[..., Array], *inputs: Operand) -> Tracked:
    sources = [each for each in inputs if isinstance(each, Tracked)]
    keys = {key: None for each in sources for key in each.keys}
    result = Tracked(np.empty(0))
    result.size = sources[0].size
    if result.size > sizes.TALL:
        result._stored = None
    else:
        result._stored = step(*(x.value if isinstance(x, Tracked) else x for x in inputs))
    if keys or result._stored is None:
        result.keys, result._step, result._inputs = keys, step, inputs
        result._depth = 1 + max(each._depth for each in sources)
    return result


class Sweep:
    """Values and derivatives in one block of rows. What several values share is computed once."""

    def __init__(self, part: slice) -> None:
        self.part = part
        self._known: dict[Tracked, Array] = {}

    def value(self, operand: Operand) -> Any:
        if not isinstance(operand, Tracked):
            return operand[self.part] if isinstance(operand, np.ndarray) else operand
        if operand._stored is not None:
            return operand._stored[self.part]
        if operand not in self._known:
            self._known[operand] = operand._step(*map(self.value, operand._inputs))
        return self._known[operand]

    def partials(self, result: Tracked) -> dict[Any, Array]:
        """Give the derivative of `result` in each of its keys."""
        found: dict[Any, Array] = {}
        reach = {result: np.ones(len(range(result.size)[self.part]))}
        for node in (result, *result._sources):
            weight = reach.pop(node)
            for key, slope in node.slopes.items():
                _add(found, key, weight * self.value(slope))
            for place, source in enumerate(node._inputs):
                if isinstance(source, Tracked) and source.keys:
                    _add(reach, source, self._passed_back(node, place, weight))
        return found

    def _passed_back(self, node: Tracked, place: int, weight: Array) -> Array:
        """Multiply `weight` by the derivative of a step in one of its inputs."""
        step, inputs = node._step, node._inputs
        if step is operator.mul:
            return weight * self.value(inputs[1 - place])
        if step is operator.truediv:
            scaled = weight / self.value(inputs[1])
            return -scaled * self.value(node) if place else scaled
        if step is np.where:
            return weight * ~self.value(inputs[0])
        return -weight if step is operator.sub and place else weight


def sweeps(rows: int) -> Iterator[Sweep]:
    size = sizes.BLOCK if rows > sizes.TALL else max(rows, 1)
    return (Sweep(slice(start, start + size)) for start in range(0, rows, size))


def values_of(*wanted: Tracked) -> list[Array]:
    """Give all the values of each, from one walk over the rows."""
    made = {each: np.empty(each.size) for each in wanted if each._stored is None}
    for sweep in sweeps(wanted[0].size) if made else ():
        for each, whole in made.items():
            whole[sweep.part] = sweep.value(each)
    return [made[each] if each._stored is None else each._stored for each in wanted]


def by_rows(function: Callable[[Array], Array], x: Array) -> Tracked:
    """Give a function of each row of `x`, which is computed as it is needed."""
    return _derived(function, Tracked(x))


def mixture(probabilities: Array, scores: Sequence[Tracked]) -> Tracked:
    """Give ``sum_k probabilities[:, k] * scores[k]``, for n by K probabilities and K scores."""
    columns = [(column, score) for column, score in zip(probabilities.T, scores) if column.any()]
    if len(columns) == 1:
        return columns[0][1]
    first, *others = (score * column for column, score in reversed(columns))
    return sum(others, first)


def blend(share: Array, if_zero: Tracked, if_one: Tracked) -> Tracked:
    """Mix two values row by row: ``share * if_one + (1 - share) * if_zero``."""
    if not share.any():
        return if_zero
    if (share == 1).all():
        return if_one
    return if_one * share + if_zero * (1.0 - Tracked(share))


def _add(totals: dict[Any, Array], key: Any, part: Array) -> None:
    totals[key] = totals[key] + part if key in totals else part
