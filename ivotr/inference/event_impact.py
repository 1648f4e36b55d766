"""How far an event in each row would move an estimate.

That matters only to an estimate with almost no error, so tall data do not store it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ivotr.core.arrays import Array

MOST_PARTS = 8  # A longer sum is worked out, so that its parts can be freed.


@dataclass(frozen=True, eq=False)
class EventImpact:
    """A sum of `parts`, each with its factor. No row's is over `most` in size."""

    most: float = 0.0
    parts: Mapping[Callable[[], Array], float] = field(default_factory=dict)

    @classmethod
    def of(cls, values: Array) -> EventImpact:
        return cls(float(max(values.max(), -values.min())), {partial(np.asarray, values): 1.0})

    def values(self) -> Array:
        return sum((factor * part() for part, factor in self.parts.items()), np.zeros(1))

    def __mul__(self, factor: float) -> EventImpact:
        return EventImpact(
            self.most * abs(factor), {k: own * factor for k, own in self.parts.items()}
        )

    def __add__(self, other: EventImpact) -> EventImpact:
        parts = Counter(self.parts)
        parts.update(other.parts)
        whole = EventImpact(self.most + other.most, parts)
        return whole if len(parts) <= MOST_PARTS else EventImpact.of(whole.values())
