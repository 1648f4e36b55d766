"""The rows that models are fitted on, and how much work they get."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ivotr.core import sizes
from ivotr.core.arrays import Array, take_rows
from ivotr.core.parallel import Runner
from ivotr.core.tracked import Tracked, by_rows
from ivotr.design.patterns import Patterns, distinct
from ivotr.design.rows import Rows
from ivotr.estimands.keys import Key
from ivotr.estimands.sample import Sample
from ivotr.nuisance.equations import Root, fitted_values, link_slope, predictor, rough_start, solve
from ivotr.nuisance.frozen import FrozenModels
from ivotr.nuisance.model import Model, mean_and_slope


@dataclass(eq=False, kw_only=True)
class Setting:
    """With `track`, fits keep what the sandwich needs, from the `models` fitted before them.

    `starts` are coefficients to start from, used only where the root is unique. `labels` name the
    rows for statsmodels. With `patterns`, equations are solved on one row of each kind.
    `adaptive` is the user's argument. What is `frozen` is not chosen again. `provisional` models
    serve for one Newton step.
    """

    sample: Sample
    folds: int
    seed: int
    runner: Runner = field(default_factory=Runner)
    labels: pd.Index | None = None
    track: bool = True
    starts: dict[Key, Array] = field(default_factory=dict)
    models: dict[Key, Model] = field(default_factory=dict)
    patterns: Patterns | None = None
    adaptive: bool = False
    provisional: bool = False
    frozen: FrozenModels = field(default_factory=FrozenModels)

    @property
    def tolerance(self) -> float:
        """The Newton step that is taken as the last. It leaves an error of about its square."""
        if self.adaptive and len(self.sample.y) > sizes.TALL / 2 and self.patterns is None:
            return 1e-3 if self.track else 1e-2
        return 1e-8 if self.track else 1e-4

    def distinct(self, x: Array, *values: Array) -> tuple[Array, Rows, list[Array]]:
        return distinct(self.patterns, self.sample.rows, x, *values)

    def predict(
        self, key: Key, x: Array, coef: Array, link: str, offset: Array | None, family: Any = None
    ) -> Tracked:
        """Give a model's means in these rows, with their slopes if they are tracked."""
        if family is not None:
            mean, slope = mean_and_slope(x, coef, link, family, offset)
            return Tracked(mean, {key: slope} if self.track else None)
        if self.patterns is None:
            values = predictor(x, coef, link, offset)
        else:
            means = fitted_values(take_rows(x, self.patterns.first), coef, link)
            values = by_rows(means.take, self.patterns.pattern)
        return self.as_model(key, values, link)

    def as_model(self, key: Key, values: Tracked, link: str) -> Tracked:
        """Give a model's means their slopes. Those that every score divides by are read most."""
        if not self.provisional:
            values = (
                values.held() if key.role in ("instrument", "delta") else values.held_unless_long()
            )
        slope = 1.0 if link == "identity" else link_slope(link, values)
        return values.with_slopes({key: slope}) if self.track else values

    def solve(
        self, key: Key, x: Array, a: Array, b: Array, link: str, offset: Array | None
    ) -> Root:
        """Solve ``sum w x (a - b h(offset + x'beta)) = 0``."""
        x, rows, (a, b) = self.distinct(x, a, b)
        a, b, start = rows.weights * a, rows.weights * b, self.starts.get(key)
        if start is not None and len(start) != x.shape[1]:
            start = None
        if start is None and offset is None and link != "identity" and len(x) > sizes.TALL:
            start = rough_start(x, a, b, link, rows.sample(len(x) // 16))
        return solve(x, a, b, link, start, self.tolerance, offset)
