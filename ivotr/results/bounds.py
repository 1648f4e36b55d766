"""The result of `bounds`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.numbers import percent, write
from ivotr.core.options import check_choice
from ivotr.core.tracked import Tracked
from ivotr.errors import DataError, listing
from ivotr.frames.table import Table as Data
from ivotr.inference.crossfit import Decisions
from ivotr.inference.estimate import Estimate, two_sided_p, z_statistic
from ivotr.nuisance.model import Key
from ivotr.report import plots
from ivotr.report.document import Document, Table
from ivotr.report.summary import Summary
from ivotr.results import diagnostics, notes
from ivotr.results.analysis import Analysis
from ivotr.results.diagnostics import Finding
from ivotr.results.headline import fixed_regimes, measure_name
from ivotr.results.learning import model_notes
from ivotr.results.models import predict_steady
from ivotr.results.regimes import decisions_of
from ivotr.results.summaries import interval, percent_level, shared_format
from ivotr.results.tables import tidy_estimates
from ivotr.scores.bounds import CELLS, CellScores, arm_bounds, cell

VIOLATION_Z = 3.0  # Strict, as there are four tests and the rows are picked by the same data.


@dataclass(frozen=True, repr=False)
class Interval:
    """A lower and an upper bound, each an `Estimate`.

    Examples
    --------
    >>> effect = ivotr.bounds("y ~ 1 | a | z", ivotr.datasets.vitamin_a()).ate
    >>> f"{effect:.4f}"
    '-0.1946 to 0.0054 (95% CI -0.2019 to 0.0069)'
    """

    lower: Estimate
    upper: Estimate

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give an interval that covers both bounds, and so the quantity, at `level`."""
        return self.lower.conf_int(level)[0], self.upper.conf_int(level)[1]

    def __format__(self, spec: str) -> str:
        spec = spec or shared_format([self.lower, self.upper])
        ends = [
            write(end, spec) for end in (self.lower.estimate, self.upper.estimate, *self.conf_int())
        ]
        return "{} to {} (95% CI {} to {})".format(*ends)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return f"Interval({self})"


class Bounds:
    """Balke-Pearl bounds for a binary outcome, given covariates. Get them from `bounds`.

    Examples
    --------
    >>> res = ivotr.bounds("y ~ 1 | a | z", ivotr.datasets.vitamin_a())
    >>> round(res.value("all").lower.estimate, 3)
    0.799
    """

    def __init__(self, analysis: Analysis, learned: Decisions | None = None) -> None:
        self._analysis, self._learned = analysis, learned
        cells = CellScores(analysis.scores)
        self._sides = [(side(0).score, side(1).score) for side in (cells.lower, cells.upper)]
        self._inequalities = self._check(cells)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._analysis.rows)

    @cached_property
    def ate(self) -> Interval:
        """The bounds on the population's average effect, before cost."""
        (low_0, low_1), (high_0, high_1) = self._sides
        return Interval(self._analysis.mean(low_1 - high_0), self._analysis.mean(high_1 - low_0))

    def value(self, regime: Any) -> Interval:
        """Bound the mean outcome under a regime. ``"all"`` and ``"none"`` give the two arms."""
        return self._value(decisions_of(regime, self._analysis.study))

    def effect(self, new: Any = None) -> pd.DataFrame:
        """Predict the bounds in each row of `new`, or else of the rows used.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` for the effect, and the same for each arm's mean, as in
            ``treated_lower``. They are the fitted models' own, and have no standard errors.
        """
        analysis = self._analysis
        frame = Data(analysis.study.used_frame if new is None else new)
        treated = [
            Tracked(predict_steady(analysis, frame, Key("treatment", None, s))) for s in (0, 1)
        ]
        outcome = {
            (t, s): Tracked(predict_steady(analysis, frame, Key("outcome", t, s)))
            for t, s in product((0, 1), repeat=2)
        }
        cells = np.array([cell(y, t, treated[s], outcome[t, s]).value for y, t, s in CELLS])
        (low_0, high_0), (low_1, high_1) = (
            arm_bounds(cells.reshape(2, 2, 2, len(frame)), t) for t in (0, 1)
        )
        columns = {
            "lower": low_1 - high_0,
            "upper": high_1 - low_0,
            "untreated_lower": low_0,
            "untreated_upper": high_0,
            "treated_lower": low_1,
            "treated_upper": high_1,
        }
        return pd.DataFrame(columns, frame.index)

    def inequalities(self) -> pd.DataFrame:
        """Check the four instrumental inequalities: sums of two cells that cannot exceed 1.

        Returns
        -------
        DataFrame
            Each sum's average (``estimate``, ``std_error``) and one-sided ``p_value`` against
            1; the share of rows where the models put it above 1 (``share_above``); and whether
            the excess in those rows is clear (``violated``).
        """
        return self._inequalities.copy()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give each bound in the summary, with broom's columns."""
        bounds = self._values | {"Average effect": self.ate}
        ends = {
            f"{n}, {side}": getattr(b, side)
            for n, b in bounds.items()
            for side in ("lower", "upper")
        }
        return tidy_estimates(ends, level)

    def summary(self, level: float = 0.95) -> Summary:
        """Give the report: bounds on both arms and the effect, and the instrument's check."""
        analysis = self._analysis
        tables = [
            self._value_table(level),
            _table("Difference", {"Average effect": self.ate}, level),
        ]
        lines = [finding.message for finding in self._all_findings()]
        if not self._violations():
            lines.append(
                "The instrumental inequalities hold: the data do not refute the instrument."
            )
        lines += [
            f"{notes.valid_instrument(analysis)}. They assume nothing about who complies.",
            *notes.cost_notes(analysis),
            *notes.data_notes(analysis),
        ]
        title = "Bounds on treatment values, instrumental variable (Balke-Pearl)"
        return Summary(
            Document(title, notes.facts(analysis), [], tables, lines, notes.names(analysis))
        )

    def plot(self, kind: str = "bounds", ax: Any = None) -> Any:
        """Draw the bounds on each regime's value, and return the matplotlib axes."""
        check_choice("kind", kind, ("bounds",))
        rows = [
            (n, b.lower.estimate, b.upper.estimate, *b.conf_int()) for n, b in self._values.items()
        ]
        table = pd.DataFrame(rows, columns=["term", "lower", "upper", "conf_low", "conf_high"])
        return plots.bounds(plots.axes(ax), table, measure_name(self._analysis))

    def __repr__(self) -> str:
        return f"<ivotr.Bounds: {self._analysis.study.formula}, {self.nobs:,} rows. See .summary()>"

    def _value(self, decisions: Decisions) -> Interval:
        analysis = self._analysis
        return Interval(
            *(
                analysis.regime_mean(decisions, (none, treated - analysis.charge))
                for none, treated in self._sides
            )
        )

    @cached_property
    def _values(self) -> dict[str, Interval]:
        return {
            name: self._value(d) for name, d in fixed_regimes(self._analysis, self._learned).items()
        }

    def _value_table(self, level: float) -> Table:
        return _table(f"{measure_name(self._analysis)}, bounds under", self._values, level)

    def _check(self, cells: CellScores) -> pd.DataFrame:
        analysis, study = self._analysis, self._analysis.study
        assert study.treatment is not None and study.instrument is not None
        rows = []
        for t, s in product((0, 1), repeat=2):
            bound = cells.inequality(t, s)
            above = bound.fitted > 1 + 1e-6
            total, excess = analysis.mean(bound.score), analysis.mean((bound.score - 1.0) * above)
            z = z_statistic(round(total.estimate - 1, 9), total.se)
            name = f"{study.treatment.says(t)}, with the event under {study.instrument.says(s)}"
            p = two_sided_p(z) / 2 if z > 0 else 1 - two_sided_p(z) / 2
            violated = z > VIOLATION_Z or excess.estimate > VIOLATION_Z * excess.se + 1e-9
            rows.append((name, total.estimate, total.se, p, analysis.rows.mean(above), violated))
        names = ["inequality", "estimate", "std_error", "p_value", "share_above", "violated"]
        return pd.DataFrame(rows, columns=names)

    def _violations(self) -> list[Finding]:
        broken = self._inequalities[self._inequalities["violated"]]
        return [
            Finding(
                f"An instrumental inequality fails in {percent(row.share_above)} of rows "
                f"({row.inequality}). The instrument is invalid or the models are wrong, so the "
                "bounds do not hold. See inequalities(), and reconsider the instrument."
            )
            for row in broken.head(1).itertuples()
        ]

    def _all_findings(self) -> list[Finding]:
        found = [*self._violations(), *diagnostics.design_findings(self._analysis)]
        if any(b.lower.estimate > b.upper.estimate + 1e-9 for b in self._values.values()):
            found.append(
                Finding("A lower bound is above its upper bound: read them as one point.", None)
            )
        return found + notes.fallbacks(self._analysis, model_notes(self._analysis.nuisance))


def require_boundable(analysis: Analysis) -> None:
    study = analysis.study
    analysis.require_instrument("A bound")
    if study.t is None:
        raise DataError(
            "Bounds need the treatment, which was not recorded. Name it in the formula."
        )
    if not study.binary:
        values, name = np.unique(study.y), study.outcome_name
        inner = name[1:] if name.startswith("I(") else name
        raise DataError(
            f"Bounds need a binary outcome, but {name!r} has the values "
            f"{listing(float(f'{value:.6g}') for value in values)}. Write a condition such as "
            f"I({inner} > {values[(len(values) - 1) // 2]:g})."
        )


def _table(heading: str, bounds: dict[str, Interval], level: float) -> Table:
    spec = shared_format(end for bound in bounds.values() for end in (bound.lower, bound.upper))
    rows = [
        [
            name,
            *(f"{write(end.estimate, spec)} ({write(end.se, spec)})" for end in (b.lower, b.upper)),
            interval(*b.conf_int(level), spec),
        ]
        for name, b in bounds.items()
    ]
    return Table([heading, "Lower (SE)", "Upper (SE)", f"{percent_level(level)} interval"], rows)
