"""Solve every model's equations on all rows, by Newton steps from the sample's solution.

A step needs only sums, so the rows may be sorted in any way. One walk steps all the models: each
allows for its parents' steps through its derivatives in them, or waits if those were long.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.walks import Sums
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import DeltaSpread
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.equations import SATURATED, Root
from ivotr.nuisance.frozen import Penalties
from ivotr.nuisance.g_estimation import gamma_anchor
from ivotr.nuisance.jacobians import ErrorOf, bound_jacobian_from_zero
from ivotr.nuisance.model import Fallback
from ivotr.nuisance.regressions import for_a_thin_cell
from ivotr.nuisance.shrinking import chosen_penalty, variance_along_compliance
from ivotr.nuisance.solved import Solved
from ivotr.smoothing.terms import for_slopes
from ivotr.tall.equations import G_ESTIMATED, START, equation_sums, moments_of_delta

MOST_BOUNDED_STEPS = 7  # After these, g-estimation takes its link to have no root.
# Changes in a linear predictor: the most in any row, and two in the typical row.
LONG_STEP, NEARLY_LINEAR, SLIGHT = 1.5, 0.3, 0.02
NEGLIGIBLE = 0.1  # A step's chi-square.
# A start is near enough for its penalty if its level moves by less, and by a smaller chi-square.
NEAR_LEVEL, NEAR_CHI_SQUARE = 0.05, 25.0
NO_CURVATURE = 1e-12  # A numerical tolerance.
DELTA = Key("delta")


@dataclass(frozen=True, eq=False)
class Trial:
    """The models at some coefficients, parents first.

    `summed` has what the scores need to know of delta in all rows, as `Nuisance.summed` does.
    """

    solved: dict[Key, Solved]
    summed: dict[str, Any]

    @classmethod
    def of(cls, sample: Nuisance, solved: dict[Key, Solved], fraction: float) -> Trial:
        """Take what is summed from a `sample`, which is the `fraction` of all rows."""
        if not any(key.role in G_ESTIMATED for key in solved):
            return cls(solved, {})
        scores = sample.scores()
        error = scores.delta_error * fraction**0.5
        return cls(solved, {"delta_spread": scores.delta_spread, "delta_error": error})

    def on(self, nuisance: Nuisance) -> Nuisance:
        """Give these models in some rows, beside any others that those have."""
        others = {key: each for key, each in nuisance.models.items() if key not in self.solved}
        summed = nuisance.summed | self.summed
        return replace(
            nuisance, solved=self.solved, models=others, summed=summed, track=True, provisional=True
        )


@dataclass(frozen=True, eq=False)
class Solution:
    """The models after the last step, that walk's `sums`, and any that were still `unsettled`."""

    trial: Trial
    sums: Sums
    unsettled: list[Key]


# Gives `equation_sums` over all rows; or if told that they need not be whole, `equation_values`.
Run = Callable[[Trial, bool], Sums]


def solve(
    sample: Nuisance,
    trial: Trial,
    fraction: float,
    run: Run,
    most_walks: int,
    frozen: Mapping[str, Penalties],
) -> Solution:
    """Step from `trial` until the steps are within the coefficients' errors.

    The `sample` is the `fraction` of all rows. Unless it took a fallback, its derivatives serve for
    the first step. Only a step with those of all rows can be the last. `frozen` penalties are kept.
    """
    if not any(sample.models[key].fallbacks for key in trial.solved):
        rough, exact = equation_sums(trial.on(sample)) * (1 / fraction), run(trial, False)
        sums = Sums({name: Sums(rough[name] | exact[name]) for name in rough})
        trial = _Newton(sample, {}, final=False).stepped(trial, sums)
    newton = _Newton(sample, frozen)
    for _ in range(most_walks):
        trial = newton.stepped(trial, sums := run(trial, True))
        if not newton.unsettled:
            break
    return Solution(trial, sums, newton.unsettled)


def level_alone(sample: Nuisance, key: Key) -> Array:
    """Give a logistic regression with no slopes."""
    response = sample.response(key)
    share = np.average(response.y, weights=response.chosen * sample.sample.rows.weights)
    return np.eye(sample.spec(key).x.shape[1])[0] * np.log(share / (1 - share))


@dataclass(eq=False)
class _Newton:
    """In the last walk, the `unsettled` models moved notably, and the `far` ones beyond a line.

    `best` has each logistic regression's least deviance, with its coefficients. A penalty is fixed
    once its model's parents and start have settled, if the sums are `final`.
    """

    sample: Nuisance
    frozen: Mapping[str, Penalties]
    final: bool = True
    unsettled: list[Key] = field(default_factory=list)
    far: set[Key] = field(default_factory=set)
    best: dict[Key, tuple[float, Array]] = field(default_factory=dict)
    penalties: dict[Key, Array] = field(default_factory=dict)
    tries: Counter[Key] = field(default_factory=Counter)
    _before: dict[Key, Solved] = field(default_factory=dict)
    _after: dict[Key, Solved] = field(default_factory=dict)
    _summed: dict[str, Any] = field(default_factory=dict)

    def stepped(self, trial: Trial, sums: Sums) -> Trial:
        self.unsettled, self.far, self._before, self._after = [], set(), trial.solved, {}
        self._summed = trial.summed
        for key, model in trial.solved.items():
            if key.role in G_ESTIMATED:
                self._after[key] = self._g_estimate(key, model, sums[key], sums.get((START, key)))
            else:
                self._after[key] = self._regression(key, model, sums[key])
            if key == DELTA:
                self._summed = self._of_delta(sums[key])
        return Trial(self._after, self._summed)

    def _of_delta(self, sums: Sums) -> dict[str, Any]:
        """Give `Scores.delta_spread` and `delta_error`. The sample shows what the step changed."""
        weights = self.sample.sample.rows.weights
        before, after = (
            moments_of_delta(self._in_sample(solved).model(DELTA).values.value, weights)
            for solved in (self._before, self._after)
        )
        mean, size, square = sums["spread"] / sums["weight"] + (after - before) / weights.sum()
        return {
            "delta_spread": DeltaSpread(mean, size, max(square - mean**2, 0.0)),
            "delta_error": float(np.sqrt(sums["variance"][0, 0]) / sums["weight"]),
        }

    def _in_sample(self, solved: dict[Key, Solved]) -> Nuisance:
        return replace(Trial(self._before | solved, self._summed).on(self.sample), track=False)

    def _jump(self, key: Key, model: Solved) -> Solved:
        self.unsettled.append(key)
        self.far.add(key)
        return model

    def _regression(self, key: Key, model: Solved, sums: Sums) -> Solved:
        spec, coef = self.sample.spec(key), model.root.coef
        thin = for_a_thin_cell(spec, self.sample.sample.binary, sums["rows"], sums["events"])
        if key.role == "outcome" and thin is not None:
            anchor = Key("pooled") if thin is Fallback.POOLED_SLOPES else None
            return self._step(key, model, sums, None, anchor)
        if model.link == "logit":
            if key not in self.best and sums["contradicted"] and coef[1:].any():
                return self._jump(key, model.at(level_alone(self.sample, key)))
            least, at_least = self.best.get(key, (np.inf, coef))
            if sums["deviance"] > least + NEGLIGIBLE:
                return self._jump(key, model.at((coef + at_least) / 2))
            self.best[key] = sums["deviance"], coef
        return self._step(key, model, sums, np.zeros((len(coef), len(coef))), None)

    def _g_estimate(self, key: Key, model: Solved, sums: Sums, at_start: Sums | None) -> Solved:
        spec, binary = self.sample.spec(key), self.sample.sample.binary
        anchor = gamma_anchor(key.treated, spec, binary, model.link)
        parents, zeros = {*sums["parents"], anchor, DELTA} - {key}, 0 * model.root.coef
        if parents & self.far:
            return self._jump(key, model)
        ready = parents.isdisjoint(self.unsettled)
        self.tries[key] += ready
        if model.link != "identity" and self.tries[key] > MOST_BOUNDED_STEPS:
            root = replace(model.root, coef=zeros, start=zeros if spec.adapts else None)
            return self._jump(key, replace(model, link="identity", root=root))
        chosen, start = model.root.penalties, None
        if at_start is not None:
            start, score, near = self._next_start(model, sums, at_start, anchor)
            frozen = self.frozen.get(key.name) if ready and near else None
            chosen, self.penalties[key] = self._penalty(key, model.link, score, at_start, frozen)
            start = None if ready and near and self.final else start  # With none, it is fixed.
        stepped = self._step(key, model, sums, self.penalties.get(key, np.diag(zeros)), anchor)
        if key not in self.unsettled and start is not None:
            self.unsettled.append(key)
        elif key not in self.unsettled:
            self.tries[key] = 0
        return replace(stepped, root=replace(stepped.root, penalties=chosen, start=start))

    def _next_start(
        self, model: Solved, sums: Sums, at_start: Sums, anchor: Key | None
    ) -> tuple[Array, Array, bool]:
        """Move a start with its anchor, and take a Newton step in its level.

        Also gives the equations' value there, and says whether the level was already near. Other
        parents' steps are left out, as the derivatives in them are not those at the start.
        """
        assert model.root.start is not None
        step = -self._away(model.root.start, anchor)
        step[0], in_level, gap = 0.0, at_start["in_level"], at_start["gap"]
        if anchor is not None and anchor in self._after:
            moved = -self._away(self._before[anchor].root.coef, anchor)
            step[0] = moved[0]
            if anchor in sums["parents"]:
                gap = gap + sums["parents"][anchor].T @ moved
        gap = gap - sums["jacobian"] @ step
        level, chi_square = gap[0] / in_level[0], gap[0] ** 2 / (at_start["variance"][0, 0] or 1)
        linear = model.link == "identity"
        step[0] += level if linear else np.clip(level, -1, 1)
        near = (linear or abs(level) < NEAR_LEVEL) and chi_square < NEAR_CHI_SQUARE
        return model.root.start + step, gap - in_level * level, bool(near)

    def _gap(self, sums: Sums) -> Array:
        """Give the equations' value once the parents have stepped."""
        gap = sums["gap"].copy()
        for parent in (key for key in sums["parents"] if key in self._after):
            step = self._after[parent].root.coef - self._before[parent].root.coef
            gap += sums["parents"][parent].T @ step
        return gap

    def _away(self, coef: Array, anchor: Key | None) -> Array:
        return coef - (self._after[anchor].root.coef if anchor in self._after else 0.0)

    def _penalty(
        self, key: Key, link: str, score: Array, at_start: Sums, frozen: Penalties | None
    ) -> tuple[Penalties, Array]:
        """Give the penalties of `shrunk_root`, and their matrix."""
        terms, information = self.sample.spec(key).terms, at_start["information"]
        assert terms is not None
        evidence = for_slopes(information, score, at_start["variance"])
        chi_square, shape = self._in_sample(self._after).moment(key).chi_square, at_start["shape"]
        along = variance_along_compliance(chi_square, len(score), information[0, 0], link)
        chosen, penalty = chosen_penalty(terms, frozen, lambda: evidence, along, shape)
        return chosen, np.sign(at_start["sign"]) * penalty

    def _errors(self, key: Key, sums: Sums) -> ErrorOf:
        x = self._x(key)
        return lambda way: float(np.sqrt(sums["jacobian_noise"] * np.mean((x @ way) ** 4)))

    def _x(self, key: Key) -> Array:
        return np.asarray(self.sample.spec(key).x)

    def _step(
        self, key: Key, model: Solved, sums: Sums, penalty: Array | None, anchor: Key | None
    ) -> Solved:
        """With no `penalty`, the slopes are the anchor's, or 0, and only the level is fitted."""
        jacobian, gap, away = sums["jacobian"], self._gap(sums), self._away(model.root.coef, anchor)
        if penalty is None:
            step, inverse = -away, np.zeros(jacobian.shape)
            step[0], inverse[0, 0] = 0.0, 1 / jacobian[0, 0]
            step += inverse @ (gap - jacobian @ step)
            pull = np.eye(len(gap)) - inverse @ jacobian
        else:
            step = _inverse(jacobian + penalty, NO_CURVATURE * sums["mass"]) @ (
                gap - penalty @ away
            )
            inverse = _inverse(jacobian + penalty, SATURATED * sums["mass"])
            if "jacobian_noise" in sums:
                inverse = bound_jacobian_from_zero(
                    Root(step, inverse, 0), self._errors(key, sums)
                ).inverse
            pull = inverse @ penalty
        parents = {parent: inverse @ each.T for parent, each in sums["parents"].items()}
        if anchor is not None and anchor in self._after:
            parents[anchor] = parents.get(anchor, 0.0) + pull
        coef = model.root.coef + self._judged(key, model, sums, step)
        return replace(model, root=Root(coef, inverse, 0), parents=parents)

    def _judged(self, key: Key, model: Solved, sums: Sums, step: Array) -> Array:
        """Note how far a step goes. Far from the root, the right one is the log of Newton's."""
        moved = sums["jacobian"] @ step
        if "deviance" in sums:
            size = step @ moved
        elif "variance" in sums:
            size = moved @ np.linalg.pinv(sums["variance"], 1e-10, True) @ moved
        else:
            size = step @ moved * sums["mass"] / max(sums["squares"], 1e-300)
        x, weights = self._x(key), self.sample.sample.rows.weights
        change = x @ step
        if model.link == "identity":
            # A few far rows that fit badly swell the errors by which their own step is judged.
            squares = sums["squares"] if "squares" in sums else sums["variance"][0, 0]
            long = np.max(change**2) * sums["mass"] > LONG_STEP**2 * squares
            if size > (NEGLIGIBLE if long else len(step)):
                self.unsettled.append(key)
            return step
        moves = np.maximum(np.abs(change), 1.0)
        typical = np.sqrt(np.mean(np.minimum(change**2, 1.0)))
        long = moves.max() > LONG_STEP
        if size > (len(step) if typical < SLIGHT and not long else NEGLIGIBLE):
            self.unsettled.append(key)
            if typical > NEARLY_LINEAR or moves.max() > LONG_STEP**3:
                self.far.add(key)
        if not long:
            return step
        by_row = (weights * change * _kept(moves)) @ x / len(x)
        if "deviance" not in sums:
            return by_row
        # Shortening each row's move turns the step, at worst uphill. Shortening all alike cannot,
        # and need only heed the rows that move toward even odds, since only they overshoot.
        inward = -np.sign(x @ model.root.coef) * change
        steps = by_row, step * _kept(inward.max(initial=1.0))
        return max(steps, key=lambda each: each @ (moved - sums["jacobian"] @ each / 2))


def _kept(moves: Array | float) -> Array:
    return np.asarray((1 + np.log(moves)) / moves)


def _inverse(system: Array, least: float) -> Array:
    values, vectors = np.linalg.eigh(system)
    live = np.abs(values) > least
    return (vectors[:, live] / values[live]) @ vectors[:, live].T
