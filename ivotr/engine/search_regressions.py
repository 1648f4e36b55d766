"""The pairs of regressions in which the default models' terms are sought."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array, moments, standardise, take_rows
from ivotr.data.study import Study
from ivotr.design.cutoff import Window
from ivotr.design.groups import Centring, Within, renumbered, same_rows
from ivotr.design.rows import Rows
from ivotr.formulas.model_matrix import Shape
from ivotr.nuisance.score_test import ScoreTest

EFFECT = "the effect"  # The name of its pseudo-outcome.


Tests = dict[str, ScoreTest]  # By the name of each regression's response.


@dataclass(eq=False)
class Regressions:
    """Makes score tests on the study's rows at some `positions`, which `rows` describes."""

    study: Study
    positions: Array
    rows: Rows

    @cached_property
    def values(self) -> Array:
        return take_rows(self.study.covariates.own, self.positions)

    def with_copies_clustered(self) -> Regressions:
        """Make one cluster of rows that share their covariates only with copies of themselves.

        In a bootstrap sample, a row's copy in another fold would pass for a pattern.
        """
        study, rows = self.study, self.rows
        if not rows.separate or rows.fold_group.max() + 1 < len(rows):  # Folds keep groups whole.
            return self
        roles = [each[self.positions] for each in (study.y, study.t, study.s) if each is not None]
        alike = same_rows(self.values.T)
        same = same_rows([alike, *roles])
        copies = np.bincount(same)[same] == np.bincount(alike)[alike]
        units = renumbered(np.where(copies, same, len(rows) + np.arange(len(rows))))
        if units.max() + 1 == len(rows):
            return self
        return replace(self, rows=replace(rows, clusters=units))

    @property
    def rows_per_assigned_unit(self) -> float:
        """The rows that share one value of the instrument, as those of a cluster or judge may."""
        rows = self._rows_of("instrument")
        shared = rows is not self.rows or self.study.assignment.units is not None
        return rows.size / rows.units if shared else 1.0

    def regressions(self, roles: Sequence[str], shapes: Sequence[Shape]) -> Tests:
        """Regress each role on the terms. The outcome, and its loss, get a level for each cell."""
        study, chosen, basis = self.study, self.positions, self.basis(shapes)
        history = [values[chosen] for values in study.history.values()]
        history += [history[0] * history[1]] if len(history) == 2 else []
        history += [] if study.window is None else list(study.window.trends[chosen].T)
        tests = {}
        for role in roles:
            name, cells = study.name_of(role), history
            seen: Array | bool = True
            if role == "outcome":
                response, seen = study.y, self.seen
            elif role == "observed":
                name, response = f"whether {study.outcome_name} is seen", 1.0 * study.complete
            else:
                response, cells = study.role(role)[1], []
            centred = study.assignment.centring(chosen, seen)
            tests[name] = ScoreTest(
                basis, response[chosen], cells, self._rows_of(role), seen, centred
            )
        return tests

    def compliance_and_effect(self, shapes: Sequence[Shape]) -> Tests:
        """Regress pseudo-outcomes whose means follow delta(L), and the effect, on the terms.

        With s, t and y the residuals of the instrument, treatment and outcome given L, and v the
        variance of s, they are ``s (t - d s) / v`` and ``s (y - b t) / v``. The constants d and b
        are the average first stage and effect. The weights are v, as in Nie and Wager's (2021)
        R-learner.
        """
        if (key := tuple(shapes)) not in self._pseudo_tests:
            self._pseudo_tests[key] = self._pseudo_outcome_tests(shapes)
        return self._pseudo_tests[key]

    @cached_property
    def _pseudo_tests(self) -> dict[tuple[Shape, ...], Tests]:
        return {}

    def _pseudo_outcome_tests(self, shapes: Sequence[Shape]) -> Tests:
        """Make the tests that `compliance_and_effect` defines; or none, if only rounding error is
        left.

        ``d = sum w s t / sum w s**2``, and ``b = sum w s y / sum w s t`` among the outcomes seen.
        """
        study, chosen, rows, basis = self.study, self.positions, self.rows, self.basis(shapes)
        if study.window is not None:
            return self._tests_at_a_cutoff(study.window, basis)
        (instrument,) = self.regressions(["instrument"], shapes).values()
        s, v, seen = instrument.raw_residual, np.maximum(instrument.slope, 1e-6), self.seen
        centred = study.assignment.centring(chosen)
        t = replace(centred, weights=rows.weights).within(basis)(study.role("treatment")[1][chosen])
        y = replace(centred, weights=rows.weights * seen).within(basis)(study.y[chosen] * seen)
        weighted = rows.weights * s
        if abs(moved := (weighted * seen) @ t) <= 1e-9 * rows.weights @ np.abs(t):
            return {}
        residuals = {
            "compliance": (t - s * (weighted @ t) / (weighted @ s), True),
            EFFECT: (y - t * ((weighted * seen) @ y) / moved, seen),
        }
        # With perfect compliance, or no noise, only rounding error is left to test.
        ranges = np.ptp(study.role("treatment")[1]), np.ptp(study.y)
        if any(
            np.ptp(each * used) <= 1e-9 * k for (each, used), k in zip(residuals.values(), ranges)
        ):
            return {}
        # A small stratum is one unit here, and has no fixed effect.
        strata, rows = study.assignment.merging_small_strata(chosen, rows)
        return {
            name: ScoreTest(
                basis, s * each / v, [], rows, v * used, Centring(strata, rows.weights * v * used)
            )
            for name, (each, used) in residuals.items()
        }

    def _tests_at_a_cutoff(self, window: Window, basis: Array) -> Tests:
        """The pseudo-outcomes are ``r t`` and ``r (y - b t)``, with r the jump's weight.

        t and y are the residuals on the terms and each side's polynomial, and b is the ratio of
        the jumps.
        """
        study, chosen, rows, r = self.study, self.positions, self.rows, window.jump
        t, y = study.role("treatment")[1], study.y
        if abs(moved := study.weights @ (r * t)) <= 1e-9 * len(r) * np.ptp(t):
            return {}
        terms = np.column_stack([basis, window.sides[1][chosen], window.trends[chosen]])
        within, effect = Within.of(terms, rows.weights, None), study.weights @ (r * y) / moved
        residuals = {"compliance": within(t[chosen]), EFFECT: within((y - effect * t)[chosen])}
        if any(np.ptp(each) <= 1e-9 * np.ptp(k) for each, k in zip(residuals.values(), (t, y))):
            return {}
        return {
            name: ScoreTest(basis, r[chosen] * each, [], rows, True, Centring(None, rows.weights))
            for name, each in residuals.items()
        }

    @property
    def seen(self) -> Array | bool:
        return True if self.study.seen is None else self.study.seen[self.positions]

    def _rows_of(self, role: str) -> Rows:
        if role != "instrument" or self.study.instruments is None:
            return self.rows
        return self.study.instruments.sharing_levels(self.rows, self.positions)

    def basis(self, shapes: Sequence[Shape]) -> Array:
        """Give an intercept, the formula's terms and the `shapes`, which are standardised."""
        basis = take_rows(self.study.covariates.basis, self.positions)
        if not shapes:
            return basis
        terms = np.hstack([shape.terms(self.values) for shape in shapes])
        return np.vstack([basis.T, standardise(terms, *moments(terms, self.rows.weights)).T[1:]]).T
