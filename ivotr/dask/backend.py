"""The backend for a Dask frame. Each new regime or grouping reads the frame once more."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.dask import groups
from ivotr.dask.limits import refusal
from ivotr.dask.models import without_rows
from ivotr.dask.reading import Variable
from ivotr.dask.regimes import Computed, Constant, Function, Observed, Regime, Ruled
from ivotr.dask.summary_scores import SummaryScoring
from ivotr.dask.values import Values
from ivotr.data.attrition import AttritionTest
from ivotr.design.design import Design
from ivotr.engine.backend import Backend, Chances, Given, Modifiers, Span, Valued
from ivotr.engine.decisions import check_columns
from ivotr.engine.fallbacks import fallback_notes, model_fallbacks
from ivotr.engine.groups import Placement, Subgroup, as_members
from ivotr.engine.headline import headline_requests
from ivotr.engine.learned import Learned
from ivotr.engine.record import RuleRecord
from ivotr.engine.request import Request
from ivotr.engine.training_rows import PERHAPS_OWN_ROWS
from ivotr.engine.unseen_events import levels_without_events, unseen_covariance
from ivotr.errors import count
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import COMPLIERS, POPULATION, TARGETS, Target
from ivotr.frames.grouping import groups_of
from ivotr.frames.table import Table
from ivotr.inference.estimate import Estimate, FirstStage, as_first_stage, two_sided_p
from ivotr.inference.robust import ConfidenceSet, fieller_set
from ivotr.nuisance.model import Fallback


class OnDask(Backend[Regime]):
    """`analysis` is that of a sample. `ruled` is the rule that was `learned` from some units."""

    description = " of a Dask frame"

    def __init__(
        self,
        values: Values,
        learned: Learned | None = None,
        ruled: Ruled | None = None,
        valued: bool = False,
    ) -> None:
        super().__init__(values.source.sample, learned)
        self._values, self._source, self._ruled, self._valued = values, values.source, ruled, valued
        sample, matrix = self.analysis, self.analysis.study.covariates
        self.frame = self._source.partitions.frame
        self.sampled = None if self._source.fraction == 1 else len(sample.study.table)
        self._start = sample.effect_projection(matrix.basis)[0]
        self._levels = levels_without_events(sample, matrix)
        scoring = SummaryScoring(
            goal=sample.goal,
            estimand=sample.estimand,
            matrix=without_rows(matrix),
            start=self._start,
            ends=np.array([matrix.own.min(axis=0), matrix.own.max(axis=0)]),
            encouraged=sample.rows.mean(sample.scores.s),
            levels=self._levels,
        )
        requests = headline_requests(self) + [  # Those of the average effects save later passes.
            Request(self.constant(share), sample.estimand.for_target(target), net)
            for net, share, target in product((True, False), (0.0, 1.0), TARGETS.values())
        ]
        self._sums = values.run(requests, [scoring], "Estimating the figures")
        self._delta_is_used = sample.has(Quantity.EVERYONE)

    @property
    def size(self) -> int:
        return self._source.size

    @property
    def design(self) -> Design:
        return self._values.buckets.design

    @property
    def all_rows(self) -> None:
        return None

    def in_memory(self, what: str) -> NoReturn:
        raise refusal(what)

    def about_rows(self) -> list[str]:
        source, study = self._source, self.analysis.study
        lost = {"missing": "as missing", "weightless": "with zero weight"}
        details = [f"{n:,} dropped {why}" for k, why in lost.items() if (n := source.totals.get(k))]
        details += ["weighted"] if study.weighted else []
        details += [f"clustered by {name}" for name in study.plan.uses["cluster"]]
        return [*details, f"in {count(len(source.partitions), 'partition')}"]

    def about_rule(self) -> list[str]:
        assert self.learned is not None
        judged = (
            ", and is judged on the others" if self._valued and not self.learned.uniform else ""
        )
        lines = [
            f"It was learned from a sample of {count(self.learned.analysis.rows.size)}{judged}."
        ]
        if self.analysis.goal.budget is not None:
            lines.append("It keeps to the budget in that sample, and so only roughly in all rows.")
        return lines

    def about_fitting(self) -> list[str]:
        drawn = count(self.analysis.rows.size)
        return [f"The models' terms were chosen on a sample of {drawn}, and fitted on all."]

    @property
    def dropped_for(self) -> Mapping[str, int]:
        return dict(self._source.totals.get("lacking", {}))

    def constant(self, share: float) -> Regime:
        return Constant(share)

    def as_observed(self) -> Regime:
        self.analysis.estimand.require("The regime 'as observed'", Quantity.EVERYONE)
        return Observed()

    def read(self, given: Given, found: list[Note]) -> Regime:
        if isinstance(given, RuleRecord | Backend):
            rule = self._rule(given, found)
            uniform = rule.sampler is not None and rule.record.share in (0, 1)
            return Constant(rule.share) if uniform else rule
        if isinstance(given, str) and given.strip().lower() in ("all", "none"):
            return Constant(float(given.strip().lower() == "all"))
        chances = isinstance(given, Chances)
        if chances and isinstance(given.p, Real):
            return Constant(float(given.p))
        source, table = self._column(given.p if chances else given, "regime", found)
        name = f"The regime {given!r}" if isinstance(given, str) else "The regime"
        computed = Computed(source, None if chances else self.analysis.study.treated_labels, name)
        computed.on(table)
        return computed

    def _column(
        self, given: Given, what: str, found: list[Note]
    ) -> tuple[Variable | Function, Table]:
        if isinstance(given, str):
            return self._source.variable(given, what, found)
        if callable(given) and not hasattr(given, "dtype"):
            return self._source.function(given)
        remedy = "Make it a column, and pass its name or a condition."
        raise refusal(f"A {what} given as values", remedy)

    def _rule(self, given: RuleRecord | Backend[Any], found: list[Note]) -> Ruled:
        """A rule that was learned from this frame is judged only on the units that it never saw."""
        record, study = given, self.analysis.study
        if not isinstance(record, RuleRecord):
            assert record.learned is not None
            record = record.learned.record
        check_columns(record.matrix_spec.inputs, study, found)
        for fit in (self, given):
            if isinstance(fit, OnDask) and fit._ruled and fit._ruled.record is record:
                if fit is self:
                    return fit._ruled
                if self._reads_the_same_units(fit):
                    return Ruled(record, study.treated_labels, fit._ruled.sampler)
        if 0 < record.share < 1:
            found.append(PERHAPS_OWN_ROWS())
        return Ruled(record, study.treated_labels)

    def _reads_the_same_units(self, other: OnDask) -> bool:
        ours, theirs = self._source, other._source
        return (
            ours.partitions.is_of(theirs.partitions)
            and ours.sampling.units == theirs.sampling.units
        )

    @property
    def learned_regime(self) -> Regime | None:
        if self.learned is None or not self._valued:
            return None
        return Constant(self.learned.record.share) if self.learned.uniform else self._ruled

    def decisions_in_analysis(self, regime: Regime) -> Array | None:
        study = self.analysis.study
        if isinstance(regime, Constant):
            return np.full(len(study.y), regime.share)
        if isinstance(regime, Ruled | Computed) and regime.reads_only(study.table.names):
            return regime.on(Table(study.used_frame))
        return None

    def values(self, requests: Iterable[Request[Regime]]) -> list[Valued]:
        return list(self._values.of(requests))

    def average_effect(self, target: Target, net: bool = False) -> Estimate:
        self._delta_is_used |= target.name == POPULATION.name
        return super().average_effect(target, net)

    def expect(self, requests: Sequence[Request[Regime]], unencouraged: bool) -> None:
        self._values.of(requests)

    def unencouraged(self) -> Estimate:
        return self._means("unencouraged")[0]

    def robust_set(self, regime: Regime, versus: Regime | None, level: float) -> ConfidenceSet:
        estimand = self.analysis.estimand.for_target(COMPLIERS)
        first, *others = self._values.of(Request(k, estimand) for k in (regime, versus) if k)
        top = first.top - others[0].top if others else first.top
        if top.se == 0 and top.estimate == 0:  # Identical regimes differ by 0, however weak.
            return ConfidenceSet(((0.0, 0.0),), level)
        assert first.base is not None
        return fieller_set(top, first.base, 0, level)

    def groups_where(self, named: Mapping[str, Given], found: list[Note]) -> list[Subgroup]:
        members = [self._members(each, found) for each in named.values()]
        return groups.subgroups(self._values, list(named), members, found)

    def groups_by_rule(self, rule: Given, found: list[Note]) -> tuple[list[Subgroup], Placement]:
        ruled, names = self._rule(rule, found), self.analysis.study.kind.words.rule_groups
        both = groups.subgroups(self._values, names, [groups.ByRule(ruled, (1, 0))], found)
        whole = sum(each.share for each in both)
        placement = Placement.AS_GIVEN if ruled.sampler is None else Placement.HELD_OUT
        return [replace(each, share=each.share / whole) for each in both], placement

    def groups_by_column(self, by: Given, found: list[Note]) -> list[Subgroup]:
        source, table = self._column(by, "group", found)
        tests = groups_of(source.read(table))
        members = groups.ByColumn(source, list(tests.values()))
        return groups.subgroups(self._values, list(tests), [members], found)

    def _members(self, condition: Given, found: list[Note]) -> groups.Members:
        if isinstance(condition, RuleRecord | Backend):
            return groups.ByRule(self._rule(condition, found), (1,))
        if isinstance(condition, str) and condition.strip().lower() == "all":
            return groups.everyone
        source, table = self._column(condition, "group", found)
        as_members(source.read(table))
        return groups.ByColumn(source)

    @cached_property
    def first_stage(self) -> FirstStage:
        return as_first_stage(self._means("stage")[0], None)

    @cached_property
    def modifiers(self) -> Modifiers:
        """One Newton step from the sample's projection solves its linear equations on all rows."""
        buckets, means = self._values.buckets, self._means("modifiers")
        inverse = np.linalg.pinv(self._sums["gram"] / buckets.weights.sum(), 1e-9, True)
        coef = self._start + inverse @ [each.estimate for each in means]
        covariance = self.design.covariance(np.array([each.influence for each in means]))
        covariance = inverse @ covariance @ inverse
        if self._levels:
            per_event = inverse * buckets.event_size / buckets.weights.sum()
            covariance += unseen_covariance(self._levels, self._sums["levels"], per_event)
        return Modifiers(coef, covariance, self._sums["apart"].min(axis=0))

    @property
    def attrition_test(self) -> AttritionTest | None:
        """Compare the arms' shares of lost rows, with the variance of a ratio of buckets' sums.

        As in memory, it is held above the pooled binomial one.
        """
        if (lost := self._source.totals.get("lost")) is None:
            return None
        assigned = lost + self._sums["kept"]
        shares = lost.sum(axis=1) / assigned.sum(axis=1)
        parts = (lost - shares[:, None] * assigned) / assigned.sum(axis=1, keepdims=True)
        overall = lost.sum() / assigned.sum()
        pooled = np.sqrt(overall * (1 - overall) * (1 / assigned.sum(axis=1)).sum())
        z = (shares[1] - shares[0]) / (max(np.linalg.norm(parts[1] - parts[0]), pooled) or np.inf)
        arm = self.analysis.study.role("instrument")[0].says()
        return AttritionTest(arm, shares[1], shares[0], two_sided_p(z, self.design.leverage.df))

    def propensity_span(self) -> Span:
        return Span(self._sums["chance"].low, self._sums["chance"].high, self._sums["extreme"])

    def delta_span(self) -> tuple[Span, int] | None:
        sums = self._sums
        span = Span(sums["delta"].low, sums["delta"].high, sums["floored"])
        return (span, sums["opposed"]) if self._delta_is_used else None

    def fallback_notes(self) -> list[Note]:
        """The sample's models were only a start, so most of their fallbacks do not matter."""
        taken = [] if self.sampled else model_fallbacks(self.analysis.nuisance)
        taken = [each for each in taken if each[1] is Fallback.UNCONVERGED]
        taken += [k for k in self.learned.fallbacks if k[0].role == "rule"] if self.learned else []
        return fallback_notes(taken)

    def _means(self, name: str) -> list[Estimate]:
        return self._values.buckets.means(self._sums["scores"][name])
