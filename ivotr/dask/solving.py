"""Solve every model's equations on all rows, by Newton steps from the sample's solution.

A step needs only sums, so partitions may be sorted in any way. One pass steps all the models: each
allows for its parents' steps through its derivatives in them, or waits if those were long.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ivotr.core.arrays import Array
from ivotr.dask.equations import G_ESTIMATED, EquationSums
from ivotr.dask.models import Models, Totals, Working
from ivotr.dask.passes import Sums
from ivotr.dask.reading import RowBlock
from ivotr.dask.starts import level_alone, starting_models, with_coef
from ivotr.engine.analysis import Analysis
from ivotr.errors import DataError
from ivotr.estimands.keys import Key
from ivotr.estimands.scores import DeltaSpread
from ivotr.nuisance.equations import SATURATED, Root
from ivotr.nuisance.g_estimation import gamma_anchor
from ivotr.nuisance.jacobians import ErrorOf, bound_jacobian_from_zero
from ivotr.nuisance.model import Fallback
from ivotr.nuisance.regressions import for_a_thin_cell
from ivotr.nuisance.shrinking import relax_penalty_along_compliance, variance_along_compliance
from ivotr.report.sentences import subjects
from ivotr.smoothing.terms import for_slopes, penalty_matrix, term_penalties

MOST_PASSES = 40  # Two usually do, and separation takes a few dozen.
MOST_BOUNDED_STEPS = 6  # After these, g-estimation takes its link to have no root.
# Changes in a linear predictor: the most in any row, and two in the typical row.
LONG_STEP, NEARLY_LINEAR, SLIGHT = 1.5, 0.3, 0.02
NEGLIGIBLE = 0.1  # A step's chi-square.
NO_CURVATURE = 1e-12  # A numerical tolerance.
Run = Callable[[Callable[[RowBlock], Sums], str], Sums]


@dataclass(frozen=True, eq=False)
class Solution:
    """`residuals` has each bucket's part in each model's equations."""

    models: Models
    residuals: dict[Key, Array]
    raises_treatment: bool


def solve(sample: Analysis, fraction: float, run: Run) -> Solution:
    """The `sample` is the `fraction` of all rows. If that is 1, its models are the answer."""
    models = Models.of(sample, 1.0) if fraction == 1 else starting_models(sample, fraction)
    newton = _Newton(sample, fraction)
    for number in range(1, MOST_PASSES + 1):
        sums = run(EquationSums(models), f"Fitting the models, pass {number}")
        if fraction < 1:
            models = newton.stepped(models, sums)
        if not newton.unsettled:
            break
    else:
        raise DataError(
            f"The model of {subjects(sample.study, newton.unsettled)} did not converge in "
            f"{MOST_PASSES} passes over the Dask frame. Merge rare levels, transform extreme "
            "covariates, or use fewer terms."
        )
    shares = sums["weights"] / sums["weights"].sum()
    residuals = {key: sums[key]["residuals"] for key in models.working}
    centred = {key: each - np.outer(shares, each.sum(axis=0)) for key, each in residuals.items()}
    return Solution(models, centred, bool(sums["moved"] >= 0))


@dataclass(eq=False)
class _Newton:
    """In the last pass, the `unsettled` models moved notably, and the `far` ones beyond a line.

    `best` has each logistic regression's least deviance, with its coefficients.
    """

    sample: Analysis
    fraction: float
    unsettled: list[Key] = field(default_factory=list)
    far: set[Key] = field(default_factory=set)
    best: dict[Key, tuple[float, Array]] = field(default_factory=dict)
    penalties: dict[Key, Array] = field(default_factory=dict)
    tries: Counter[Key] = field(default_factory=Counter)
    _before: dict[Key, Working] = field(default_factory=dict)
    _after: dict[Key, Working] = field(default_factory=dict)

    def stepped(self, models: Models, sums: Sums) -> Models:
        self.unsettled, self.far, self._before, self._after = [], set(), models.working, {}
        for key, model in models.working.items():
            step = self._g_estimate if key.role in G_ESTIMATED else self._regression
            self._after[key] = step(key, model, sums[key])
        return replace(models, working=self._after, totals=_totals(sums))

    def _jump(self, key: Key, model: Working) -> Working:
        self.unsettled.append(key)
        self.far.add(key)
        return model

    def _regression(self, key: Key, model: Working, sums: Sums) -> Working:
        spec, coef = self.sample.nuisance.spec(key), model.root.coef
        thin = for_a_thin_cell(spec, self.sample.study.binary, sums["rows"], sums["events"])
        if key.role == "outcome" and thin is not None:
            anchor = Key("pooled") if thin is Fallback.POOLED_SLOPES else None
            return self._step(key, model, sums, None, anchor)
        if model.link == "logit":
            if key not in self.best and sums["contradicted"] and coef[1:].any():
                return self._jump(key, with_coef(model, level_alone(self.sample, key)))
            least, at_least = self.best.get(key, (np.inf, coef))
            if sums["deviance"] > least + NEGLIGIBLE:
                return self._jump(key, with_coef(model, (coef + at_least) / 2))
            self.best[key] = sums["deviance"], coef
        return self._step(key, model, sums, np.zeros((len(coef), len(coef))), None)

    def _g_estimate(self, key: Key, model: Working, sums: Sums) -> Working:
        spec, binary = self.sample.nuisance.spec(key), self.sample.study.binary
        anchor = gamma_anchor(key.treated, spec, binary, model.link)
        parents = {*sums["parents"], anchor, Key("delta")} - {key}
        if parents & self.far:
            return self._jump(key, model)
        self.tries[key] += key in self.penalties
        if model.link != "identity" and self.tries[key] > MOST_BOUNDED_STEPS:
            del self.penalties[key]
            return self._jump(key, with_coef(replace(model, link="identity"), 0 * model.root.coef))
        if (penalty := self.penalties.get(key)) is None:
            penalty = self._penalty(key, model, sums, anchor)
            if parents.isdisjoint(self.unsettled):  # From here it is fixed, as it is in memory.
                self.penalties[key] = penalty
        stepped = self._step(key, model, sums, penalty, anchor)
        if key not in self.unsettled:
            self.tries[key] = 0
        return stepped

    def _gap(self, sums: Sums) -> Array:
        """Give the equations' value once the parents have stepped."""
        gap = sums["residuals"].sum(axis=0)
        for parent, derivative in sums["parents"].items():
            gap += derivative.T @ (self._after[parent].root.coef - self._before[parent].root.coef)
        return gap

    def _away(self, model: Working, anchor: Key | None) -> Array:
        return model.root.coef - (self._after[anchor].root.coef if anchor in self._after else 0.0)

    def _penalty(self, key: Key, model: Working, sums: Sums, anchor: Key | None) -> Array:
        """Give the penalty of `shrunk_root`, for all rows."""
        jacobian = sums["jacobian"]
        if model.terms is None:
            return np.zeros(jacobian.shape)
        information, sign = sums["information"], np.sign(sums["sign"])
        score = self._gap(sums) + jacobian @ self._away(model, anchor)
        score -= jacobian[0] * score[0] / jacobian[0, 0]
        variance = sums["residuals"].T @ sums["residuals"]
        penalties = term_penalties(model.terms, *for_slopes(information, score, variance))
        along = variance_along_compliance(
            sums["chi_square"].high, len(score), information[0, 0], model.link
        )
        penalty = relax_penalty_along_compliance(
            penalty_matrix(model.terms, penalties), sums["shape"], along
        )
        return np.asarray(sign * penalty)

    def _errors(self, key: Key, sums: Sums) -> ErrorOf:
        x = self._x(key)
        return lambda way: float(np.sqrt(sums["jacobian_noise"] * np.mean((x @ way) ** 4)))

    def _x(self, key: Key) -> Array:
        return np.asarray(self.sample.nuisance.spec(key).x)

    def _step(
        self, key: Key, model: Working, sums: Sums, penalty: Array | None, anchor: Key | None
    ) -> Working:
        """With no `penalty`, the slopes are the anchor's, or 0, and only the level is fitted."""
        jacobian, gap, away = sums["jacobian"], self._gap(sums), self._away(model, anchor)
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
            if key.role in G_ESTIMATED and model.terms is None:
                inverse = bound_jacobian_from_zero(
                    Root(step, inverse, 0), self._errors(key, sums)
                ).inverse
            pull = inverse @ penalty
        parents = {parent: inverse @ each.T for parent, each in sums["parents"].items()}
        if anchor is not None and anchor in self._after:
            parents[anchor] = parents.get(anchor, 0.0) + pull
        coef = model.root.coef + self._judged(key, model, sums, step)
        return replace(model, root=Root(coef, inverse, 0), parents=parents)

    def _judged(self, key: Key, model: Working, sums: Sums, step: Array) -> Array:
        """Note how far a step goes. Far from the root, the right one is the log of Newton's."""
        moved, variance = sums["jacobian"] @ step, sums["residuals"].T @ sums["residuals"]
        size = (
            step @ moved
            if "deviance" in sums
            else moved @ np.linalg.pinv(variance, 1e-10, True) @ moved
        )
        x, weights = self._x(key), self.sample.rows.weights
        change = np.zeros(len(x)) if model.link == "identity" else x @ step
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


def _totals(sums: Sums) -> Totals:
    total, residuals = sums["weights"].sum(), sums["delta_residuals"]
    mean, size, square = sums["delta"] / total
    error = np.linalg.norm(residuals - residuals.sum() * sums["weights"] / total) / total
    spread = DeltaSpread(mean, size, max(square - mean**2, 0.0))
    return Totals(spread, float(error), sums["comparable"] / total)
