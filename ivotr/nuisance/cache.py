"""Fit each nuisance model when a score first needs it. The functions that fit do not look here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.parallel import Runner
from ivotr.core.thresholds import EXTREME_PROBABILITY
from ivotr.core.tracked import Tracked
from ivotr.errors import DataError
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import Scores
from ivotr.nuisance import g_estimation, regressions
from ivotr.nuisance.frozen import FrozenModels
from ivotr.nuisance.model import Anchor, Fallback, Model, Spec, take_specs
from ivotr.nuisance.out_of_fold import Target, cross_fit
from ivotr.nuisance.regressions import Response
from ivotr.nuisance.setting import Setting
from ivotr.nuisance.shrinking import Moment
from ivotr.nuisance.solved import Solved, solved_model

# The regressions on all rows, and the specifications that they follow.
_FOLLOWS = {"outcome_weighted": "outcome", "pooled_family": "outcome", "pooled_linear": "pooled"}


@dataclass(eq=False, kw_only=True)
class Nuisance(Setting):
    """The models of one sample, each as its entry in `specs` has it.

    On tall data, some are already `solved`, and `summed` has the parts of the scores' memory that
    came from the same walk.
    """

    formulas: Callable[..., Scores]
    specs: dict[str, Spec]
    delta_floor: float
    regularised_models: dict[Key, Model] = field(default_factory=dict)
    solved: dict[Key, Solved] = field(default_factory=dict)
    summed: dict[str, Any] = field(default_factory=dict)
    _memory: dict[Any, Any] = field(init=False)

    def __post_init__(self) -> None:
        self._memory = dict(self.summed)

    def take_as_summed(self, parts: dict[str, Any]) -> None:
        self.summed = self.summed | parts
        self._memory |= parts

    @property
    def one_sided(self) -> bool:
        """Say whether delta is modelled as a share of compliers, which cannot be negative."""
        if self.frozen.one_sided is not None:
            return self.frozen.one_sided
        return self.adaptive and self.sample.nearly_one_sided

    def spec(self, key: Key) -> Spec:
        return self.specs[_FOLLOWS.get(key.role, key.role)]

    def scores(self, fold: int | None = None) -> Scores:
        """Give the score formulas; with `fold`, on the learners trained without that fold."""
        floor = 0.0 if self.specs["delta"].known is not None else self.delta_floor
        scores = self.formulas(
            self.sample,
            partial(self._values, fold),
            self._regularised_values,
            floor,
            truncates_delta=floor > 0 and self.specs["delta"].terms is not None,
            track=self.track,
            frozen_floors=self.frozen.floors if fold is None else None,
            memory=self._memory if fold is None else {},
        )
        if self.specs["treatment"].estimator is None:
            return scores
        # A learner can give no chance at all to the treatment that a held-out row received.
        return replace(scores, least_probability=EXTREME_PROBABILITY)

    def model(self, key: Key) -> Model:
        if key not in self.models:
            fitted = self._fit(key)
            self.models[key] = fitted  # After its parents: the sandwich relies on this order.
        return self.models[key]

    def regularised_model(self, key: Key) -> Model:
        """Give a regression with less noise, and no place in the sandwich."""
        model, spec = self.model(key), self.spec(key)
        if not regressions.is_wide(spec) or spec.family is not None or model.kind != "glm":
            return model
        if key not in self.regularised_models:
            self.regularised_models[key] = regressions.regularised_regression(
                self, key, spec, self.response(key)
            )
        return self.regularised_models[key]

    def response(self, key: Key) -> Response:
        """Give a regression's response, rows and link, by `regressions.response_of`.

        For residual-weighted learning, each row is also weighted by ``1 / P(own treatment | S,
        L)``.
        """
        response = regressions.response_of(self.sample, key)
        if key.role != "outcome_weighted":
            return response
        weights = np.abs(self.scores().treatment_weight().value)
        return replace(response, chosen=response.chosen * weights)

    def moment(self, key: Key) -> Moment:
        """Give a parametric model's estimating equations."""
        spec, scores = self.spec(key), self.scores()
        if key.role == "delta":
            return g_estimation.delta_moment(scores, self.one_sided and spec.terms is not None)
        if key.role != "gamma":
            return self.response(key).moment()
        if key.treated is not None:
            return g_estimation.gamma_moment(scores, key.treated, spec)
        if self.sample.t is None:
            return g_estimation.unrecorded_moment(scores)
        return g_estimation.dose_moment(scores, spec)

    def untracked(self) -> Nuisance:
        """Give the same models without their derivatives, for quicker arithmetic."""
        models = {
            key: replace(model, values=model.values.with_slopes({}), equations=None)
            for key, model in self.models.items()
        }
        summed = self._of_compliance()
        return replace(self, track=False, models=models, regularised_models={}, summed=summed)

    def _of_compliance(self) -> dict[str, Any]:
        """Give what the scores have summed that depends on no outcome, and is not tracked."""
        names = ("stratum_weights", "delta_spread", "delta_error", "mean_compliance")
        return {name: self._memory[name] for name in names if name in self._memory}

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
        unfitted = replace(self, specs=specs, starts=starts, models={}, regularised_models={})
        return replace(unfitted, runner=Runner(), labels=None, track=False, solved={}, summed={})

    def take(self, positions: Array) -> Nuisance:
        sample, specs = self.sample.take(positions), take_specs(self.specs, positions)
        return replace(
            self,
            sample=sample,
            specs=specs,
            models={},
            regularised_models={},
            solved={},
            summed={},
            patterns=None,
            frozen=FrozenModels(),
        )

    def with_outcome(self, y: Array) -> Nuisance:
        """Give the models of another, continuous, outcome. Those that do not read it are shared."""
        shared = ("instrument", "common_treatment", "treatment", "delta")
        models = {key: model for key, model in self.models.items() if key.role in shared}
        specs = {
            role: replace(
                spec, family=None, offsets=spec.offsets if spec.estimator is not None else {}
            )
            for role, spec in self.specs.items()
        }
        sample = replace(self.sample, y=y, binary=False, seen=None, excess=None)
        return replace(
            self,
            sample=sample,
            specs=specs,
            models=models,
            regularised_models={},
            solved={key: each for key, each in self.solved.items() if key.role in shared},
            summed=self._of_compliance(),
            frozen=self.frozen.for_another_outcome(),
        )

    def _fit(self, key: Key) -> Model:
        spec, chance = self.spec(key), self.sample.design.chance
        if spec.known is not None:
            return Model("known", Tracked(spec.known))
        if key.role == "instrument" and chance is not None:
            return Model("design", Tracked(chance))
        if key.role == "delta":
            return self._delta(key, spec)
        if key in self.solved:
            return solved_model(self, key, spec)
        return self._gamma(key, spec) if key.role == "gamma" else self._regression(key, spec)

    def _regression(self, key: Key, spec: Spec) -> Model:
        """Fit a regression: as a constant if its response never varies, by its learner, or as a
        GLM.
        """
        response = self.response(key)
        y, chosen = response.y, response.chosen
        seen = y if chosen.all() else y.compress(chosen)
        if len(seen) == 0 and key.role == "treatment":
            raise DataError("An arm of the instrument has no rows. Use more data or folds.")
        if len(seen) == 0 or np.ptp(seen) == 0:
            level = seen[0] if len(seen) else y.mean()
            return Model("constant", Tracked(np.broadcast_to(level, len(y))))
        if spec.estimator is not None:
            return self._learned(key, lambda _: (y, 1.0 * chosen), response.link == "logit")
        simpler, anchor = regressions.simplification(self.sample, key, spec, response), None
        if simpler is Fallback.COMMON_SLOPES:
            anchor = self._anchor(Key(f"common_{key.role}"))
        elif simpler is Fallback.POOLED_SLOPES:
            anchor = self._anchor(Key("pooled" if spec.family is None else "pooled_family"))
        return regressions.fit_glm(self, key, spec, response, simpler, anchor)

    def _delta(self, key: Key, spec: Spec) -> Model:
        """Fit delta by g-estimation or a learner. As a share of compliers, it is at least 0."""
        if key in self.solved:
            model = solved_model(self, key, spec)
        elif spec.estimator is not None:
            model = self._learned(key, lambda fold: g_estimation.delta_target(self.scores(fold)))
        else:
            model = g_estimation.g_estimate(self, key, spec, self.moment(key), lambda _: None)
        if self.one_sided and self.delta_floor:
            return replace(model, values=model.values.replaced(model.values.each(np.less, 0), 0.0))
        return model

    def _gamma(self, key: Key, spec: Spec) -> Model:
        """Fit mu_t; or, for a dose or with no treatment recorded, the effect itself."""

        def anchor_for(link: str) -> Anchor | None:
            toward = g_estimation.gamma_anchor(key.treated, spec, self.sample.binary, link)
            return None if toward is None else self._anchor(toward)

        if spec.estimator is not None:
            return self._learned_gamma(key)
        return g_estimation.g_estimate(self, key, spec, self.moment(key), anchor_for)

    def _learned_gamma(self, key: Key) -> Model:
        """Start from a shrunk line, where there is one. Trees find little slope in such noise."""

        def target(fold: int | None, start: Array | float = 0.0) -> tuple[Array, Array]:
            y, weights = g_estimation.gamma_target(self.scores(fold), key.treated)
            return y - start, weights

        if (spec := self.specs.get("gamma_line")) is None:
            return self._learned(key, target)
        line = regressions.regularised_regression(
            self, key, spec, Response(*target(None), "identity")
        )
        model = self._learned(key, partial(target, start=line.values.value))
        return replace(model, values=Tracked(line.values.value + model.values.value), line=line)

    def _anchor(self, key: Key) -> Anchor | None:
        root, to_cell = self.model(key).root, self.spec(key).to_cell
        if root is None:
            return None
        return Anchor(key, root.coef if to_cell is None else to_cell @ root.coef, to_cell)

    def _learned(self, key: Key, target: Target, probability: bool = False) -> Model:
        built_on = any(self.specs[role].estimator is not None for role in ("delta", "gamma"))
        everywhere = built_on and key.role != "gamma"
        return cross_fit(self, key, self.spec(key), target, probability, everywhere)

    def _values(
        self, fold: int | None, role: str, t: int | None = None, s: int | None = None
    ) -> Tracked:
        model = self.model(Key(role, t, s))
        if fold is None:
            return model.values
        return Tracked(model.by_fold[fold] if model.by_fold else model.values.value)

    def _regularised_values(self, role: str, t: int | None = None, s: int | None = None) -> Tracked:
        return Tracked(self.regularised_model(Key(role, t, s)).values.value)
