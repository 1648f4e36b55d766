"""Fit each nuisance model when a score first needs it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from ivotr.core.arrays import TALL, Array, take_rows
from ivotr.core.parallel import Runner
from ivotr.core.patterns import Patterns, distinct
from ivotr.core.sample import Rows, Sample
from ivotr.core.tracked import Tracked, by_rows
from ivotr.nuisance.equations import Root, fitted_values, link_slope, rough_start, solve
from ivotr.nuisance.g_estimation import fit_delta, fit_gamma
from ivotr.nuisance.model import Key, Model, Spec, mean_and_slope, take_specs
from ivotr.nuisance.out_of_fold import LEARNED_CHANCE_LIMIT
from ivotr.nuisance.regressions import fit_regression, steady_regression
from ivotr.nuisance.strata import fit_strata
from ivotr.scores.values import Scores

MANY_ROWS = 40_000
MOST_HELD = 500_000  # With more rows, fitted values are computed whenever they are read.
_FITTERS = {"delta": fit_delta, "gamma": fit_gamma}
# The regressions on all rows, and the specifications that they follow.
_FOLLOWS = {"outcome_weighted": "outcome", "pooled_family": "outcome", "pooled_linear": "pooled"}


@dataclass(eq=False)
class Nuisance:
    """The models of one sample. With `track`, they keep what the sandwich needs.

    `starts` are coefficients to start from, used only where the root is unique. `index` labels
    the rows for statsmodels. With `patterns`, equations are solved on one row of each kind.
    `thrifty` models get no more work than is honest. `held_out` says that a fold is left out.
    """

    sample: Sample
    formulas: type[Scores]
    specs: dict[str, Spec]
    delta_floor: float
    folds: int
    seed: int
    runner: Runner = field(default_factory=Runner)
    index: pd.Index | None = None
    track: bool = True
    starts: dict[Key, Array] = field(default_factory=dict)
    models: dict[Key, Model] = field(default_factory=dict)
    steadied: dict[Key, Model] = field(default_factory=dict)
    patterns: Patterns | None = None
    thrifty: bool = False
    held_out: bool = False
    _memory: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def tolerance(self) -> float:
        """The Newton step that is taken as the last. It leaves an error of about its square."""
        if self.thrifty and len(self.sample.y) > MANY_ROWS and self.patterns is None:
            return 1e-6 if self.track else 1e-2
        return 1e-8 if self.track else 1e-4

    def spec(self, key: Key) -> Spec:
        return self.specs[_FOLLOWS.get(key.role, key.role)]

    def scores(self, fold: int | None = None) -> Scores:
        """Give the score formulas; with `fold`, on the learners trained without that fold."""
        floor = 0.0 if self.specs["delta"].known is not None else self.delta_floor
        steady = floor > 0 and self.specs["delta"].terms is not None
        fitted = partial(self._values, fold)
        scores = self.formulas(
            self.sample,
            fitted,
            self._steady_values,
            floor,
            steady_delta=steady,
            track_outcome=self.track and self.sample.may_lack_events,
            track_contrast=self.track and self.sample.strata is not None,
            memory=self._memory if fold is None else {},
        )
        if self.specs["treatment"].estimator is None:
            return scores
        # A learner can give no chance at all to the treatment that a held-out row received.
        return replace(scores, least_chance=LEARNED_CHANCE_LIMIT)

    def untracked(self) -> Nuisance:
        """Give the same models without their derivatives, for quicker arithmetic."""
        models = {
            key: replace(model, values=model.values.with_slopes({}), equations=None, blocking=None)
            for key, model in self.models.items()
        }
        return replace(self, track=False, models=models, steadied={})

    def forget(self) -> None:
        """Free the models' arrays."""
        self.models.clear()
        self._memory.clear()

    def blank(self) -> Nuisance:
        """Give a light, unfitted copy that starts from these models' coefficients."""
        starts = {
            key: model.root.coef
            for key, model in self.models.items()
            if model.root and model.link != "identity" and not model.root.separated
            if key.role != "gamma"
        }
        specs = {role: replace(spec, matrix=None) for role, spec in self.specs.items()}
        unfitted = replace(self, specs=specs, starts=starts, models={}, steadied={})
        return replace(unfitted, runner=Runner(), index=None, track=False)

    def take(self, positions: Array) -> Nuisance:
        sample, specs = self.sample.take(positions), take_specs(self.specs, positions)
        return replace(
            self, sample=sample, specs=specs, models={}, steadied={}, patterns=None, held_out=True
        )

    def with_outcome(self, y: Array) -> Nuisance:
        """Give the models of another, continuous, outcome. Those that do not read it are shared."""
        shared = ("instrument", "treatment", "delta")
        models = {key: model for key, model in self.models.items() if key.role in shared}
        specs = self.specs | {"outcome": replace(self.specs["outcome"], family=None)}
        sample = replace(self.sample, y=y, binary=False, seen=None, excess=None)
        return replace(self, sample=sample, specs=specs, models=models, steadied={})

    def model(self, key: Key) -> Model:
        if key not in self.models:
            known = self.spec(key).known
            if known is not None:
                fitted = Model("known", Tracked(known))
            elif key.role == "instrument" and self.sample.strata is not None:
                fitted = fit_strata(self)
            else:
                fitted = _FITTERS.get(key.role, fit_regression)(self, key)
            self.models[key] = fitted  # After its parents: the sandwich relies on this order.
        return self.models[key]

    def steady_model(self, key: Key) -> Model:
        """Give a regression with less noise, and no place in the sandwich."""
        if key not in self.steadied:
            self.steadied[key] = steady_regression(self, key)
        return self.steadied[key]

    def distinct(self, x: Array, *values: Array) -> tuple[Array, Rows, list[Array]]:
        return distinct(self.patterns, self.sample.rows, x, *values)

    def predict(self, key: Key, x: Array, coef: Array, link: str, family: Any = None) -> Tracked:
        """Give a model's means in these rows, with their slopes if they are tracked."""
        if family is not None:
            mean, slope = mean_and_slope(x, coef, link, family)
            return Tracked(mean, {key: slope} if self.track else None)
        means = partial(fitted_values, coef=coef, link=link)
        if self.patterns is None:
            values = by_rows(means, x)
        else:
            values = by_rows(means(take_rows(x, self.patterns.first)).take, self.patterns.pattern)
        if len(x) <= MOST_HELD:
            values.held()
        return values.with_slopes({key: link_slope(link, values)}) if self.track else values

    def solve(self, key: Key, x: Array, a: Array, b: Array, link: str) -> Root:
        """Solve ``sum w x (a - b h(x'beta)) = 0``."""
        x, rows, (a, b) = self.distinct(x, a, b)
        a, b, start = rows.weights * a, rows.weights * b, self.starts.get(key)
        if start is not None and len(start) != x.shape[1]:
            start = None
        if start is None and link != "identity" and len(x) > TALL:
            start = rough_start(x, a, b, link, rows.sample(len(x) // 16))
        return solve(x, a, b, link, start, self.tolerance)

    def _values(
        self, fold: int | None, role: str, t: int | None = None, s: int | None = None
    ) -> Tracked:
        model = self.model(Key(role, t, s))
        if fold is None:
            return model.values
        return Tracked(model.by_fold[fold] if model.by_fold else model.values.value)

    def _steady_values(self, role: str, t: int | None = None, s: int | None = None) -> Tracked:
        return Tracked(self.steady_model(Key(role, t, s)).values.value)
