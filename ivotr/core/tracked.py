"""Per-row values that know how they depend on the fitted models.

Each score is written once, as arithmetic on `Tracked` values. A `Sweep` reads exact derivatives
from it, by the chain rule run backward. On tall data the arithmetic is only recorded, and is done a
block of rows at a time, so that no step of it takes memory.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeGuard, TypeVar, cast

import numpy as np

from ivotr.core import sizes
from ivotr.core.arrays import Array
from ivotr.core.computed import Part, filled, rows_of
from ivotr.core.walks import over_blocks

Found = TypeVar("Found")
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

    @classmethod
    def constant(cls, value: float, size: int) -> Tracked:
        return cls(np.broadcast_to(value, size))

    def depth(self) -> int:
        """The longest chain of steps that it was made by."""
        return self._depth

    @property
    def value(self) -> Array:
        """All the values. On tall data each reading computes them, unless they are `held`."""
        return values_of(self)[0] if self._stored is None else self._stored

    def held(self) -> Tracked:
        """Keep the values, as they will be read often."""
        self._stored = self.value
        return self

    def held_unless_long(self) -> Tracked:
        return self.held() if self.size <= sizes.MOST_HELD else self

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

    def at(self, positions: Array) -> Array:
        """Give the values of some rows alone."""
        return filled((len(positions),), lambda part: Sweep(positions[part]).value(self))

    def each(self, function: Callable[..., Array], *constants: Any) -> Tracked:
        """Give ``function(value, *constants)`` for each row, with no derivative."""
        return _derived(function, self.with_slopes({}), *constants)

    def replaced(self, where: Tracked | Array, value: Operand) -> Tracked:
        """Overwrite some rows with a `value` that has no derivative."""
        known = where._stored if isinstance(where, Tracked) else where
        return _derived(_chosen, where, value, self) if known is None or known.any() else self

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


def _chosen(where: Array, value: Array | float, otherwise: Array) -> Array:
    return np.where(where, value, otherwise) if where.any() else otherwise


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

    def __init__(self, part: Part) -> None:
        self.part = part
        self._known: dict[Any, Any] = {}
        self._partials: dict[Tracked, dict[Any, Any]] = {}

    def value(self, operand: Operand) -> Any:
        """Give these rows of a `Tracked`, a vector or a matrix; or a number as it is."""
        if not isinstance(operand, Tracked):
            return rows_of(operand, self.part, self._known) if _has_rows(operand) else operand
        if (found := self._known.get(operand)) is None:
            if operand._stored is None:
                found = operand._step(*map(self.value, operand._inputs))
            else:
                found = rows_of(operand._stored, self.part, self._known)
            self._known[operand] = found
        return found

    def size(self, rows: int) -> int:
        """Count its rows, of so many in all."""
        return len(range(rows)[self.part] if isinstance(self.part, slice) else self.part)

    def partials(self, result: Tracked) -> dict[Any, Array]:
        """Give the derivative of `result` in each of its keys. Those found before are reused."""
        if result in self._partials:
            return self._partials[result]
        found: dict[Any, Any] = {}
        reach: dict[Tracked, Any] = {result: 1.0}
        for node in (result, *result._sources):
            if (weight := reach.pop(node, None)) is None:
                continue
            if node in self._partials:
                for key, slope in self._partials[node].items():
                    _add(found, key, _times(weight, slope))
                continue
            for key, own in node.slopes.items():
                _add(found, key, _times(weight, self.value(own)))
            for place, source in enumerate(node._inputs):
                if isinstance(source, Tracked) and source.keys:
                    _add(reach, source, self._passed_back(node, place, weight))
        for key in (key for key, each in found.items() if not _has_rows(each)):
            found[key] = np.full(self.size(result.size), found[key])
        return self._partials.setdefault(result, found)

    def _passed_back(self, node: Tracked, place: int, weight: Any) -> Any:
        """Multiply `weight` by the derivative of a step in one of its inputs."""
        step, inputs = node._step, node._inputs
        if step is operator.mul:
            return _times(weight, self.value(inputs[1 - place]))
        if step is operator.truediv:
            scaled = weight / self.value(inputs[1])
            return -scaled * self.value(node) if place else scaled
        if step is _chosen:
            return _chosen(self.value(inputs[0]), 0.0, weight)
        return -weight if step is operator.sub and place else weight


def _has_rows(operand: Any) -> TypeGuard[Array]:
    return bool(getattr(operand, "ndim", 0))


def _times(first: Any, second: Any) -> Any:
    """Most derivatives start at 1, which need not be multiplied by."""
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def walk(rows: int, job: Callable[[Sweep], Found]) -> Found:
    """Add up a `job` over all the rows."""
    return over_blocks(rows, lambda part: job(Sweep(part)))


def values_of(*wanted: Tracked) -> list[Array]:
    """Give all the values of each, from one walk over the rows."""
    made = {each: np.empty(each.size) for each in wanted if each._stored is None}

    def fill(sweep: Sweep) -> None:
        for each, whole in made.items():
            whole[sweep.part] = sweep.value(each)

    if made:
        walk(wanted[0].size, fill)
    return [made[each] if each._stored is None else each._stored for each in wanted]


def by_rows(function: Callable[..., Array], x: Array, *others: Any) -> Tracked:
    """Give a function of each row of `x`, and of any `others`, computed as it is needed."""
    return _derived(function, Tracked(x), *others)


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
