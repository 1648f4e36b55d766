"""Fit each nuisance model when a score first needs it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.parallel import Runner
from ivotr.core.sample import Sample
from ivotr.core.tracked import Tracked
from ivotr.errors import DataError
from ivotr.nuisance.equations import Root, fitted_values, link_slope, solve
from ivotr.nuisance.learners import Learned, learn
from ivotr.nuisance.model import Model, Spec, model_name, stack_equations, take_specs
from ivotr.scores.values import Scores

LEARNED_CHANCE_LIMIT = 0.01
UNCONVERGED = "did not converge"
Target = Callable[[Scores], tuple[Array, Array]]


@dataclass(eq=False)
class Nuisance:
    """The models of one sample. With `track`, they keep what the sandwich needs.

    `starts` are coefficients to start from, used only where the root is unique.
    """

    sample: Sample
    specs: dict[str, Spec]
    delta_floor: float
    folds: int
    seed: int
    runner: Runner = field(default_factory=Runner)
    track: bool = True
    starts: dict[str, Array] = field(default_factory=dict)
    models: dict[str, Model] = field(default_factory=dict)

    def scores(self, fold: int | None = None) -> Scores:
        """Give the score formulas; with `fold`, on the learners trained without that fold."""
        floor = 0.0 if self.specs["delta"].known is not None else self.delta_floor
        scores = Scores(self.sample, partial(self._values, fold), floor)
        if self.specs["treatment"].estimator is None:
            return scores
        # A learner can give no chance at all to the treatment that a held-out row received.
        return replace(scores, least_chance=LEARNED_CHANCE_LIMIT)

    def untracked(self) -> Nuisance:
        """Give the same models without their derivatives, for quicker arithmetic."""
        models = {
            name: replace(model, values=Tracked(model.values.value), equations=None)
            for name, model in self.models.items()
        }
        return replace(self, track=False, models=models)

    def blank(self) -> Nuisance:
        """Give a light, unfitted copy that starts from these models' coefficients."""
        starts = {
            name: model.root.coef
            for name, model in self.models.items()
            if model.root and model.link != "identity" and not model.root.separated
            if not name.startswith("gamma")
        }
        return replace(self, runner=Runner(), track=False, starts=starts, models={})

    def take(self, positions: Array) -> Nuisance:
        sample, specs = self.sample.take(positions), take_specs(self.specs, positions)
        return replace(self, sample=sample, specs=specs, models={})

    def model(self, key: str, t: int | None = None, s: int | None = None) -> Model:
        name = model_name(key, t, s)
        if name not in self.models:
            fitted = self._fit(name, key, t, s)
            self.models[name] = fitted  # After its parents: the sandwich relies on this order.
        return self.models[name]

    def _values(
        self, fold: int | None, key: str, t: int | None = None, s: int | None = None
    ) -> Tracked:
        model = self.model(key, t, s)
        if fold is None:
            return model.values
        return Tracked(model.by_fold[fold] if model.by_fold else model.values.value)

    def regression_rows(self, key: str, t: int | None, s: int | None) -> tuple[Array, Array]:
        """Give a regression's response, and its weights apart from the sampling weights."""
        sample = self.sample
        chosen = np.ones(len(sample.y), dtype=bool)
        for level, observed in ((t, sample.t), (s, sample.s)):
            if level is not None:
                chosen &= observed == level
        if key == "outcome_weighted":
            return sample.y, np.abs(self.scores().treatment_weight().value)
        response = {"instrument": sample.s, "treatment": sample.t, "outcome": sample.y}[key]
        assert response is not None
        return response, chosen.astype(float)

    def _fit(self, name: str, key: str, t: int | None, s: int | None) -> Model:
        spec = self.specs[key.removesuffix("_weighted")]
        if spec.known is not None:
            return Model("known", Tracked(spec.known))
        if key == "delta":
            return self._fit_delta(spec)
        if key == "gamma":
            return self._fit_gamma(name, spec, t)
        y, chosen = self.regression_rows(key, t, s)
        seen = y if t is None and s is None else y.compress(chosen > 0)
        if len(seen) == 0 or np.ptp(seen) == 0:
            if len(seen) == 0 and key == "treatment":
                raise DataError("An arm of the instrument has no rows. Use more data or folds.")
            return Model("constant", Tracked(np.full(len(y), seen[0] if len(seen) else y.mean())))
        probability = key in ("instrument", "treatment") or self.sample.binary
        if spec.estimator is not None:
            limited = key == "instrument" or (key == "treatment" and self.sample.s is None)
            return self._cross_fit(name, spec, lambda _: (y, chosen), probability, limited)
        x, notes = spec.x, []
        if key == "outcome" and len(seen) < 2 * x.shape[1] and x.shape[1] > 1:
            x = x[:, :1]
            notes.append("has too few rows for its terms, and is a plain mean")
        link = "logit" if probability else "identity"
        a, b = Tracked(chosen * y), Tracked(chosen)
        root = self._solve(name, x, a, b, link)
        if not root.converged:
            notes.append(UNCONVERGED)
        elif root.separated:
            notes.append("predicts some rows with certainty")
        return self._parametric("glm", name, x, a, b, link, root, notes, x is not spec.x)

    def _fit_delta(self, spec: Spec) -> Model:
        def target(scores: Scores) -> tuple[Array, Array]:
            return scores.compliance().value, np.ones(len(spec.x))

        if spec.estimator is not None:
            return self._cross_fit("delta", spec, target)
        scores = self.scores()
        return self._g_estimate(
            "delta", spec.x, scores.r * scores.uptake, scores.r * scores.s, "tanh"
        )

    def _fit_gamma(self, name: str, spec: Spec, t: int | None) -> Model:
        """Fit mu_t; or, with no treatment recorded and `t` None, the effect itself."""

        def target(scores: Scores) -> tuple[Array, Array]:
            moved = scores.intention_to_treat() if t is None else scores.complier(t)
            if t is None:
                return moved.value / scores.delta.value, scores.delta.value**2
            # Centring on a constant keeps the outcome's level out of the noise in K / delta.
            level = self.sample.rows.mean(self.sample.y)
            centred = moved.value - level * scores.compliance().value
            return level + centred / scores.delta.value, scores.delta.value**2

        if spec.estimator is not None:
            return self._cross_fit(name, spec, target)
        scores = self.scores()
        if t is None:
            a, b = scores.intention_to_treat() * scores.delta, scores.delta * scores.delta
            return self._g_estimate(name, spec.x, a, b, "identity")
        a = scores.r * (scores.response(t) - scores.expected_response(t, 0))
        link = "logit" if self.sample.binary else "identity"
        return self._g_estimate(name, spec.x, a, scores.r * scores.uptake, link)

    def _g_estimate(self, name: str, x: Array, a: Tracked, b: Tracked, link: str) -> Model:
        root, notes = self._solve(name, x, a, b, link), []
        if root.separated or not root.converged:
            notes.append(f"has no root with the {link} link, and uses the identity link")
            link, root = "identity", self._solve(name, x, a, b, "identity")
        return self._parametric("g-estimation", name, x, a, b, link, root, notes)

    def _solve(self, name: str, x: Array, a: Tracked, b: Tracked, link: str) -> Root:
        weights, start = self.sample.rows.weights, self.starts.get(name)
        start = start if start is not None and len(start) == x.shape[1] else None
        return solve(
            x, weights * a.value, weights * b.value, link, start, 1e-8 if self.track else 1e-4
        )

    def _parametric(
        self,
        kind: str,
        name: str,
        x: Array,
        a: Tracked,
        b: Tracked,
        link: str,
        root: Root,
        notes: list[str],
        simplified: bool = False,
    ) -> Model:
        if root.uninformed:
            notes.append(
                "has no information on some term, such as a rare level, and averages there"
            )
        mean = fitted_values(x, root.coef, link)
        values, equations = Tracked(mean), None
        if self.track:
            values = Tracked(mean, {name: link_slope(link, mean)})
            equations = stack_equations(
                x, a - b * mean, root, self.sample.rows.weights, self.models
            )
        return Model(kind, values, tuple(notes), link, root, equations, simplified=simplified)

    def _cross_fit(
        self,
        name: str,
        spec: Spec,
        target: Target,
        probability: bool = False,
        limited: bool = False,
    ) -> Model:
        rows = self.sample.rows
        fold_of = rows.folds(self.folds)
        order = np.argsort(rows.rank)  # A learner's own randomness then ignores the frame's order.
        folds = range(min(self.folds, rows.units))
        needed_later = not name.startswith("gamma")
        everywhere = needed_later and any(
            self.specs[k].estimator is not None for k in ("delta", "gamma")
        )
        jobs = []
        for fold in folds:
            y, weights = target(self.scores(fold))
            weights = weights * rows.weights * (fold_of != fold)
            if not weights.any():  # The whole cell is in this fold.
                y, weights = np.full(len(y), y[fold_of != fold].mean()), 1.0 * (fold_of != fold)
            wanted = slice(None) if everywhere else fold_of == fold
            jobs.append((order[weights[order] > 0], y, weights, wanted))
        task = partial(_learn_fold, spec, probability, self.seed)
        learned, predictions = zip(*self.runner.map(task, jobs, f"Fitting the {name} model"))
        notes = list(dict.fromkeys(model.note for model in learned if model.note))
        values = np.empty(len(rows))
        for fold, predicted in zip(folds, predictions):
            values[fold_of == fold] = predicted[fold_of == fold] if everywhere else predicted
        if limited:
            limits = LEARNED_CHANCE_LIMIT, 1 - LEARNED_CHANCE_LIMIT
            if values.min() < limits[0] or values.max() > limits[1]:
                notes.append(f"was kept within {limits[0]} and {limits[1]}")
            values, predictions = (
                np.clip(values, *limits),
                tuple(np.clip(p, *limits) for p in predictions),
            )
        by_fold = list(predictions) if everywhere else []
        return Model("learner", Tracked(values), tuple(notes), learned=learned, by_fold=by_fold)


def _learn_fold(
    spec: Spec, probability: bool, seed: int, job: tuple[Array, Array, Array, Array | slice]
) -> tuple[Learned, Array]:
    train, y, weights, wanted = job
    model = learn(spec.estimator, spec.x[train], y[train], weights[train], probability, seed)
    return model, model.predict(spec.x[wanted])
