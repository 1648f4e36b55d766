"""The result of `transport`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from ivotr.core.arguments import check_level
from ivotr.core.numbers import percent
from ivotr.core.parallel import one_blas_thread
from ivotr.data.population import gap_notes, range_notes, read_population, unused_design
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.engine.carrying import carried, check_carriable
from ivotr.engine.headline import ALL, AVERAGE_EFFECT, LEARNED, NONE, OVER_NONE
from ivotr.engine.learned import Learned
from ivotr.engine.transport import Carried, balance_to, require_transportable, terms_to_balance
from ivotr.errors import IvotrError
from ivotr.estimands.identification import Quantity
from ivotr.frames.table import Frame, PerRow, Table
from ivotr.inference.estimate import Estimate
from ivotr.methods import transport as transport_methods
from ivotr.methods.section import put_together, topics_of
from ivotr.questions import transport as question
from ivotr.report import cells, context, tables
from ivotr.report.document import Document
from ivotr.report.page import Section
from ivotr.report.references import Sources
from ivotr.report.rule_text import rule_lines
from ivotr.report.sentences import give_warnings, sentences
from ivotr.results.regimes import CrossFitted, Regime, as_given, is_observed, named_regimes
from ivotr.results.report_sections import whole_rule
from ivotr.results.reporting import Reporting, pictures
from ivotr.results.result_table import ResultTable, result_table
from ivotr.results.specification import Specification
from ivotr.results.specification_record import versions
from ivotr.results.summary import Summary
from ivotr.summary import findings, plotting

if TYPE_CHECKING:
    from ivotr.results.evaluation import Evaluation


class NotTransportedError(IvotrError, AttributeError):
    """A member of the study's own result has no counterpart in another population."""


class Transported(Reporting):
    """A study's estimates for the people of another population. Get one from ``transport``.

    A regime must decide the rows of both frames, from the covariates alone. So it is ``"all"``,
    ``"none"``, a condition, a function of the frame, a `Fit` or `Rule`, `Everyone` or `Randomized`,
    and never values given row by row. A transported fit also stands for its own learned rule.

    Examples
    --------
    >>> households = ivotr.datasets.pension_401k()
    >>> res = ivotr.evaluate("nettfa ~ inc + age + marr | p401k | e401k", households)
    >>> unoffered = res.transport(households[households["e401k"] == 0])
    >>> unoffered.ate.estimate < res.ate.estimate
    True
    """

    def __init__(
        self, source: Evaluation, frame: Frame, weights: PerRow | None, cluster: PerRow | None
    ) -> None:
        analysis = source._backend.in_memory("transport()")
        require_transportable(analysis)
        self._source, self._call, study = source, source._call, analysis.study
        self._given = Table(frame).as_given(), weights, cluster
        with one_blas_thread():
            population = read_population(*self._given)
            terms = terms_to_balance(analysis, population)
            self._notes = range_notes(study, analysis.rows, population, terms)
            self._transport = transport = balance_to(analysis, population, terms)
            learned = None if source._backend.learned_regime is None else self._read(self)
            self._headline = question.transported_headline(transport, learned)
            self._notes += gap_notes(population, terms)
            self._notes += unused_design(study, population, weights, cluster)
            self._notes += question.notes(transport, source._results, self._headline)
        give_warnings(self._notes, analysis)

    @property
    def ate(self) -> Estimate:
        """The population's average effect, before cost."""
        return self._headline.gross[ALL] - self._headline.gross[NONE]

    @property
    def effective_size(self) -> float:
        """How many equally weighted people the study is worth, once weighted to the population."""
        return self._transport.balanced.effective_size

    def value(self, regime: Regime | Transported | None = None) -> Estimate:
        """Estimate the population's mean outcome, net of cost, under `regime` or the learned rule.

        A mean assumes more than a difference does: that people with the same covariates have the
        same mean outcome in both populations, and not only the same effect.

        Examples
        --------
        >>> trial = ivotr.simulation.paper_scenario(1, n=2000)
        >>> there = ivotr.fit("y ~ x1 + x2 | a | z", trial).transport(trial[trial["x1"] > -0.5])
        >>> there.value().estimate > there.value("none").estimate
        True
        """
        self._source._require("The value of a regime", Quantity.LEVELS)
        regime = self if regime is None else regime
        name = "Learned rule" if isinstance(regime, Transported) else self._source._name(regime)
        return self._mean(name, self._read(regime))

    def difference(self, regime: Regime | Transported, versus: Regime | Transported) -> Estimate:
        """Estimate the value of `regime` less that of `versus`, in the population.

        Examples
        --------
        >>> trial = ivotr.simulation.paper_scenario(1, n=2000)
        >>> there = ivotr.evaluate("y ~ x1 + x2 | a | z", trial).transport(trial[:500])
        >>> there.difference("x2 < 0", "none").ci_low > 0
        True
        """
        first, second = (self._transport.value(self._read(each)) for each in (regime, versus))
        return first - second

    def compare(
        self,
        regimes: Mapping[str, Regime] | Iterable[str],
        versus: Regime | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Tabulate several regimes' values in the population, or their differences from `versus`.

        Parameters
        ----------
        regimes : dict of name to regime, or list of conditions
        versus : regime, optional
        level : float

        Returns
        -------
        DataFrame
            The columns of `tidy`, and the population's ``share_treated``.

        Examples
        --------
        >>> trial = ivotr.simulation.paper_scenario(1, n=2000)
        >>> there = ivotr.evaluate("y ~ x1 + x2 | a | z", trial).transport(trial[trial["x2"] < 0.5])
        >>> there.compare(["x2 < 0.5"], versus="none")["share_treated"].tolist()
        [1.0]
        """
        check_level(level)
        self._source._require_values(versus)
        transport = self._transport
        read = {name: self._read(each) for name, each in named_regimes(regimes).items()}
        if versus is None:
            found = {name: self._mean(name, each) for name, each in read.items()}
        else:
            base = transport.value(self._read(versus))
            found = {name: transport.value(each) - base for name, each in read.items()}
        shares = [question.share_treated(transport, each) for each in read.values()]
        return tables.tidy_estimates(found, level).assign(share_treated=shares)

    def balance(self) -> ResultTable:
        """Compare the study's covariates with the population's, before and after weighting.

        Returns
        -------
        ResultTable
            For each ``term``, its mean in the ``population``, in the ``study``, and there when
            ``weighted``. ``difference`` and ``weighted_difference`` are the study's less the
            population's, in the study's standard deviations. ``sd_ratio`` and ``weighted_sd_ratio``
            are its standard deviation over the population's.

        Examples
        --------
        >>> mothers = ivotr.datasets.angrist_evans()
        >>> res = ivotr.evaluate("y ~ age + educ | kids3 | samesex", mothers)
        >>> res.transport(mothers[mothers["black"] == 1]).balance()["weighted_difference"].tolist()
        [0.0, 0.0]
        """
        return result_table(question.balance_table(self._transport, self._source._results))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give every value and difference that the summary prints, with broom's columns."""
        return tables.tidy_estimates(self._headline.estimates, level)

    def summary(self, level: float = 0.95) -> Summary:
        """Give the report: the population's values and differences, the balance, and notes."""
        check_level(level)
        estimates, balance = self._estimates(level), self.balance().summary()._document
        notes = [*self._warnings, *estimates.notes, *balance.notes]
        return Summary(replace(estimates, tables=estimates.tables + balance.tables, notes=notes))

    @cached_property
    def specification(self) -> Specification:
        """The study's specification, which also lists the population and the terms balanced.

        It holds no row of the population. Repeat the analysis with it, and transport that.
        """
        record, transport = self._source.specification._record, self._transport
        rows = {
            "transported to": question.population_line(transport),
            "balanced on": ", ".join(transport.terms.names),
        }
        return Specification(replace(record, chosen=record.chosen | rows))

    def update(
        self, formula: str | None = None, data: Frame | None = None, **options: Any
    ) -> Transported:
        """Change the study's analysis, as its own ``update`` does, and transport that likewise."""
        return Transported(self._source.update(formula, data, **options), *self._given)

    def __repr__(self) -> str:
        formula, rows = self._transport.analysis.study.formula, len(self._transport.target)
        return f"<ivotr.Transported: {formula}, to {rows:,} rows. See .summary()>"

    if not TYPE_CHECKING:  # A type checker should still flag these members.

        def __getattr__(self, name: str) -> NoReturn:
            if name.startswith("_") or name not in dir(self._source):
                raise AttributeError(f"'Transported' object has no attribute {name!r}")
            raise NotTransportedError(
                f"A transported result has no {name!r}. It gives ate, value, difference, compare, "
                "balance, effective_size, tidy and summary. The result that it came from has "
                f"{name!r}, for the study's own people."
            )

    def _read(self, regime: Regime | Transported) -> Carried:
        if isinstance(regime, Transported):
            if not isinstance(regime._source, CrossFitted):
                raise IvotrError(
                    "A result of evaluate has no learned rule. Name a regime, as in value('all')."
                )
            regime = regime._source
        if is_observed(regime):
            raise IvotrError(
                "'as observed' cannot be transported: what people choose in the population is "
                "unknown. Name a regime that depends on the covariates."
            )
        check_carriable(given := as_given(regime))
        return carried(self._transport, given, self._source._read(regime))

    def _mean(self, name: str, regime: Carried) -> Estimate:
        """Value a regime, and warn if its mean is impossible."""
        transport, value = self._transport, self._transport.value(regime)
        gross = transport.value(regime, net=False) if transport.analysis.goal.cost else value
        self._source._warn(filter(None, [question.out_of_range(transport, name, gross)]))
        return value

    @property
    def _warnings(self) -> list[str]:
        analysis = self._transport.analysis
        own = findings.warnings_of(analysis, self._source._notes)
        return [*(f"In the study: {each}" for each in own), *sentences(self._notes, analysis)]

    def _estimates(self, level: float) -> Document:
        transport, results, analysis = (
            self._transport,
            self._source._results,
            self._transport.analysis,
        )
        learned = results.backend.learned
        return Document(
            "Treatment values, transported to another population",
            question.facts(transport, results),
            [] if learned is None else rule_lines(learned.record),
            list(cells.value_tables(analysis, self._headline, level)),
            list(question.sentences_of(transport, results, level)),
            context.names(analysis),
        )

    def _applied(self, what: str) -> tuple[Analysis, Learned | None]:
        return self._source._applied(what)

    def _data(self) -> tuple[Study, Frame]:
        return self._source._data()

    def _title(self, analysis: Analysis) -> str:
        return f"{findings.title(analysis)}, in another population"

    def _methods(self, what: str) -> tuple[Document, Sources]:
        (analysis, learned), sources = self._applied(what), Sources()
        topics = topics_of(analysis, learned, sources, False)
        topics.append([*transport_methods.sentences(self._transport, sources)])
        return put_together(analysis, topics, sources, versions())

    def _finding(self, level: float) -> list[str]:
        headline, words = self._headline, self._headline.words
        measure = findings.measure_in_words(self._transport.analysis)
        said = [*findings.doubts(self._source._results, self._source._notes)]
        said += ["Read the warnings first."] if self._notes and not said else []
        said.append(
            f"In the population, {words.doing_everyone}, as against {words.doing_nobody}, changes "
            f"{measure} by {findings.size_in_words(headline.differences[AVERAGE_EFFECT], level)}."
        )
        if 0 < headline.shares.get(LEARNED, 0) < 1:
            said.append(
                f"The rule learned in the study would {words.verb} "
                f"{percent(headline.shares[LEARNED])} of the population. As against "
                f"{words.doing_nobody}, it changes {measure} by "
                f"{findings.size_in_words(headline.differences[OVER_NONE], level)}."
            )
        costs = context.cost_sentences(self._transport.analysis)
        return [*said, *costs, question.assumption(self._transport)]

    def _sections(self, level: float) -> tuple[list[str], list[Section]]:
        estimates, finding = self._estimates(level), self._finding(level)
        rest = [each for each in estimates.notes if each not in finding]
        values = partial(plotting.plot_values, self._transport.analysis, self._headline)
        return estimates.facts, [
            Section("Finding", finding, "finding"),
            Section("Warnings", self._warnings, "warnings"),
            Section("Estimates", [replace(estimates, title="", rule=[], notes=rest)]),
            Section("Rule", whole_rule(self._source, estimates.rule)),
            Section("Plots", pictures({"Each regime's value in the population": values})),
            Section("Balance", [replace(self.balance().summary()._document, title="")]),
        ]
