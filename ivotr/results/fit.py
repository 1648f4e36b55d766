"""The result of `fit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ivotr.core.arguments import check_number
from ivotr.core.notes import Note
from ivotr.core.numbers import percent
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.results import Results
from ivotr.engine.training_rows import marked
from ivotr.errors import IvotrError
from ivotr.estimands.identification import Quantity
from ivotr.frames.table import Frame
from ivotr.inference.estimate import Estimate
from ivotr.questions.calibration import calibration, calibration_table
from ivotr.questions.gain_curve import SHARES, gain_curve
from ivotr.results.bounds import Bounds
from ivotr.results.call import Call
from ivotr.results.evaluation import Estimator, Evaluation
from ivotr.results.regimes import CrossFitted, Regime
from ivotr.results.result_table import ResultTable, result_table
from ivotr.results.rule import Rule
from ivotr.summary import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How often the folds' rules decide as the reported rule does. Get it from `Fit.stability`.

    Attributes
    ----------
    overall : float
        The agreement over all rows, by weight, and all the folds' rules.
    by_row : Series
        For each row used, the share of the folds' rules that agree.

    Examples
    --------
    >>> res = ivotr.fit("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(1, n=2000))
    >>> res.stability().overall > 0.9
    True
    """

    overall: float
    by_row: pd.Series

    def __float__(self) -> float:
        return self.overall

    def __repr__(self) -> str:
        unanimous = percent(float((self.by_row == 1).mean()))
        return f"Stability({percent(self.overall)} agreement; unanimous in {unanimous} of rows)"


class Fit(Evaluation, CrossFitted):
    """A learned rule, with all that an `Evaluation` offers. Get one from `fit`.

    Methods that take a regime use the learned rule's cross-fitted decisions if given none.

    Attributes
    ----------
    rule : Rule
        The rule learned from all rows.

    Examples
    --------
    >>> res = ivotr.fit("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(2, n=5000))
    >>> (res.value() - res.value("all")).ci_low > 0
    True
    """

    _PLOTS = (*Evaluation._PLOTS, "rule", "gain", "calibration", "bounds")

    def __init__(self, results: Results, notes: Sequence[Note], call: Call) -> None:
        super().__init__(results, notes, call)
        assert results.backend.learned is not None
        self._learned = results.backend.learned
        self.rule = Rule(self._learned.record)

    def value(self, regime: Regime | None = None, estimator: Estimator = "mr") -> Estimate:
        """Estimate the mean outcome, net of cost, under `regime` or else the learned rule.

        The learned rule's interval is for the true value of `rule`.
        """
        return super().value(self if regime is None else regime, estimator)

    def assignment_value(self, regime: Regime | None = None) -> Estimate:
        """Estimate the mean outcome, before cost, if `regime` or the rule set the instrument."""
        return super().assignment_value(self if regime is None else regime)

    def predict(self, new: Frame | None = None) -> pd.Series:
        """Recommend a treatment, in its own labels, for `new` or else the rows used.

        On a Dask frame, that is lazy, and for every row.
        """
        if (new := self._backend.frame if new is None else new) is not None:
            return self.rule.predict(new)
        treat = (self.decision_function() > 0).to_numpy(dtype=float)
        record = self._learned.record
        return marked(
            record.treatment.decode(treat, self._backend.analysis.study.index), record.training
        )

    def decision_function(self, new: Frame | None = None) -> pd.Series:
        """Score `new`, or else the rows used. The rule treats where the score is positive."""
        if (new := self._backend.frame if new is None else new) is not None:
            return self.rule.decision_function(new)
        values, index = self._learned.values, self._backend.analysis.study.index
        scores = pd.Series(values, index, name="decision", copy=True)
        return marked(scores, self._learned.record.training)

    @property
    def learning_scores(self) -> pd.Series:
        """The signed score, net of cost, from which the rule was learned."""
        self._backend.in_memory("learning_scores")
        return pd.Series(
            self._learned.score, self._backend.analysis.study.index, name="score", copy=True
        )

    @property
    def bounds(self) -> Bounds:
        """For a maximin or minimax-regret rule, bounds on values, net of cost."""
        self._backend.in_memory("bounds")
        if self._results.bounding is None:
            raise AttributeError("Only the methods under bounds have them. Use ivotr.bounds(...).")
        return Bounds(self._results.bounding, self._call)

    def gain_curve(
        self, shares: Sequence[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate the gain over treating nobody, against the share treated.

        At each share, each fold is decided by a rule of the same kind, learned for that share
        without the fold, in up to four splits. Ties are broken at random.

        Parameters
        ----------
        shares : sequence of float, optional
            By default 0, 0.05, ..., 1.
        level : float
            Of the pointwise band.

        Returns
        -------
        DataFrame
            ``share``, ``estimate``, ``std_error``, ``conf_low``, ``conf_high``, and ``random``:
            the gain from treating that share at random. All are net of cost and in the
            outcome's units, so with ``maximize=False`` lower is better.
        """
        self._backend.in_memory("gain_curve()")
        self._require("gain_curve()", Quantity.RANDOMISED)
        grid = SHARES if shares is None else list(np.atleast_1d(shares))
        for share in grid:
            check_number("Each share", share, 0, 1)
        return gain_curve(self._learned, grid, level)

    def calibration(self, groups: int = 5, level: float = 0.95) -> ResultTable:
        """Check that the effects which the default model predicts are borne out by the instrument.

        Each row is ranked by the effect predicted without its fold.

        Returns
        -------
        ResultTable
            As for `subgroups`, from the lowest prediction to the highest, with each group's
            ``predicted`` effect. The columns ``slope`` and ``area``, with their errors, are for all
            groups. Its ``pvalue`` is one-sided, against a ranking that is no better than chance.

        Examples
        --------
        >>> res = ivotr.fit("y ~ x1+x2 | a | z", ivotr.simulation.paper_scenario(1, n=5000))
        >>> table = res.calibration()
        >>> table.pvalue < 0.001, round(float(table["slope"][0]))
        (True, 1)
        """
        self._backend.in_memory("calibration()")
        self._require("calibration()", Quantity.RANDOMISED)
        self._require("The size of the effect", Quantity.DIFFERENCES)
        self._check_ranking(groups, level)
        notes: list[Note] = []
        found = calibration(self._backend.once(ConditionalEffects), groups, notes)
        self._warn(notes)
        return result_table(calibration_table(self._results, found, notes, level), found.pvalue)

    def stability(self) -> Stability:
        """Measure how often the rules learned without each fold agree with `rule`."""
        self._backend.in_memory("stability()")
        overall, by_row = self._learned.agreement()
        return Stability(
            overall, pd.Series(by_row, self._backend.analysis.study.index, name="agreement")
        )

    def _plot(self, kind: str, ax: Axes | None, x: str | None, y: str | None) -> Axes:
        if kind == "rule":
            return plotting.plot_rule(self._backend.analysis.study, self._learned.record, x, y, ax)
        if kind == "gain":
            return plotting.plot_gain(self._backend.analysis, self.gain_curve(), ax)
        if kind == "calibration":
            return plotting.plot_calibration(self._backend.analysis, self.calibration(), ax)
        if kind != "bounds":
            return super()._plot(kind, ax, x, y)
        if self._results.bounding is None:
            raise IvotrError("This method has no bounds to plot. Use ivotr.bounds(...).plot().")
        return self.bounds.plot(ax=ax)
