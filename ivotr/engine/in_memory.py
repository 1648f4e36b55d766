"""The backend for rows that are in memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.core.walks import Extremes, over_blocks
from ivotr.data.attrition import AttritionTest
from ivotr.design.design import Design
from ivotr.design.rows import Rows
from ivotr.engine.analysis import Analysis
from ivotr.engine.backend import Backend, Chances, Given, Modifiers, Span, Valued
from ivotr.engine.conditional_effects import ConditionalEffects
from ivotr.engine.decisions import (
    columns_in,
    plain_decisions,
    probabilities,
    refuse_running_variable,
    saved_decisions,
)
from ivotr.engine.fallbacks import fallback_notes, model_fallbacks
from ivotr.engine.groups import Placement, Subgroup, read_labels, read_members, subgroup
from ivotr.engine.leakage import leakage_notes
from ivotr.engine.propensity import assigned, poorly_overlapped
from ivotr.engine.record import RuleRecord
from ivotr.engine.request import Request
from ivotr.engine.unseen_events import effect_projection
from ivotr.errors import count
from ivotr.estimands.keys import Key
from ivotr.frames.grouping import groups_of
from ivotr.inference.estimate import Estimate, FirstStage
from ivotr.inference.fold_variance import Decisions, opposite, two_actions
from ivotr.inference.robust import ConfidenceSet


class InMemory(Backend[Decisions]):
    @property
    def size(self) -> int:
        return self.analysis.rows.size

    @property
    def design(self) -> Design:
        return self.analysis.design

    @property
    def all_rows(self) -> Analysis:
        return self.analysis

    def in_memory(self, what: str) -> Analysis:
        return self.analysis

    def about_rows(self) -> list[str]:
        study, lost = self.analysis.study, self.analysis.study.selection
        counted = {
            "dropped as missing": lost.missing,
            "dropped with zero weight": lost.weightless,
            f"dropped in {study.kind.words.unusable_strata}": lost.one_armed,
            "too far from the cutoff": lost.outside,
            "lack the outcome": int(lost.unseen.sum()),
        }
        details = [f"{number:,} {why}" for why, number in counted.items() if number]
        if dropouts := int(lost.dropouts.sum()):
            details.append(f"weighted for {count(dropouts, 'drop-out')}")
        details += [f"{study.censored:,} censored"] if study.censored else []
        details += ["weighted"] if study.weighted else []
        return details + study.assignment.description()

    def about_rule(self) -> list[str]:
        return []

    def about_fitting(self) -> list[str]:
        if (learned := self.learned) is None or not learned.valued or learned.uniform:
            return []
        folds, repeats = self.analysis.nuisance.folds, learned.folds.repeats
        splits = f"{repeats} splits into {folds} folds" if repeats > 1 else f"{folds} folds"
        return [
            "The rule's figures are cross-fitted: rules learned without each row decide it "
            f"({splits})."
        ]

    @property
    def dropped_for(self) -> Mapping[str, int]:
        lost = self.analysis.study.selection
        return {name: lost.tally(rows) for name, rows in lost.lacking.items()}

    def constant(self, share: float) -> Decisions:
        return self.analysis.constant(share)

    def as_observed(self) -> Decisions:
        return self.analysis.as_observed()

    def read(self, given: Given, found: list[Note]) -> Decisions:
        study = self.analysis.study
        if isinstance(given, Backend):
            given.in_memory("A Fit as another result's regime, in place of its .rule,")
            assert given.learned is not None
            return given.learned.decisions_on(study, found)
        if isinstance(given, RuleRecord):
            return Decisions(two_actions(saved_decisions(given, study, found)))
        if isinstance(given, Chances):
            treat = probabilities(given.p, study, "Randomized(p)", found)
        else:
            treat = plain_decisions(given, study, found)
        refuse_running_variable(treat, study, "The regime")
        if not isinstance(given, str):
            found += self._leakage(treat, given)
        return Decisions(two_actions(treat))

    def _leakage(self, treat: Array, given: Given) -> Iterator[Note]:
        # Modelling the effects takes time, and a function of the frame seldom holds them bare.
        effects = None if callable(given) else self.once(ConditionalEffects)
        return leakage_notes(treat, self.analysis, self.learned, effects)

    @property
    def learned_regime(self) -> Decisions | None:
        return self.learned.decisions if self.learned and self.learned.valued else None

    def decisions_in_analysis(self, regime: Decisions) -> Array | None:
        return None if regime.observed else regime.treat

    def values(self, requests: Iterable[Request[Decisions]]) -> list[Valued]:
        listed = list(requests)
        shares = (self.analysis.share_treated(each.regime) for each in listed)
        return list(map(Valued, self.analysis.values(listed), shares))

    def expect(self, requests: Sequence[Request[Decisions]], unencouraged: bool) -> None:
        self.analysis.expect(requests, unencouraged)

    def unencouraged(self) -> Estimate:
        return self.analysis.unencouraged()

    def robust_set(
        self, regime: Decisions, versus: Decisions | None, level: float
    ) -> ConfidenceSet:
        return self.analysis.robust_set(regime, versus, level)

    def groups_where(self, named: Mapping[str, Given], found: list[Note]) -> list[Subgroup]:
        return self._measured({k: self._members(each, found) for k, each in named.items()}, found)

    def groups_by_rule(self, rule: Given, found: list[Note]) -> tuple[list[Subgroup], Placement]:
        treated, names = self._members(rule, found), self.analysis.study.kind.words.rule_groups
        groups = self._measured(dict(zip(names, (treated, opposite(treated)))), found)
        return groups, Placement.CROSS_FITTED if isinstance(rule, Backend) else Placement.AS_GIVEN

    def groups_by_column(self, by: Given, found: list[Note]) -> list[Subgroup]:
        groups = self.members_by_column(by, found)
        return self._measured({k: Decisions(two_actions(v)) for k, v in groups.items()}, found)

    def members_by_column(self, by: Given, found: list[Note]) -> dict[str, Array]:
        column = read_labels(by, self.analysis.study, found)
        tests = groups_of(column, self.analysis.rows)
        groups = {name: test(column) for name, test in tests.items()}
        found += self._leakage_into(by, list(groups.values()))
        return groups

    def _members(self, condition: Given, found: list[Note]) -> Decisions:
        everyone = isinstance(condition, str) and condition.strip().lower() == "all"
        if everyone or isinstance(condition, RuleRecord | Backend):
            return self.read(condition, found)
        members = read_members(condition, self.analysis.study, found)
        found += self._leakage_into(condition, [members])
        return Decisions(two_actions(members))

    def _leakage_into(self, by: Given, groups: list[Array]) -> list[Note]:
        """Check the groups that could have been made after assignment: any but a covariate's."""
        study = self.analysis.study
        for group in groups:
            refuse_running_variable(group, study, "The group")
        if isinstance(by, str) and set(columns_in(by, study)) <= study.adjusted_columns:
            return []
        return [each for group in groups[:4] for each in self._leakage(group, by)][:1]

    def _measured(self, named: Mapping[str, Decisions], found: list[Note]) -> list[Subgroup]:
        return [subgroup(self.analysis, name, each, found) for name, each in named.items()]

    @property
    def first_stage(self) -> FirstStage:
        return self.analysis.first_stage

    @cached_property
    def modifiers(self) -> Modifiers:
        matrix, rows = self.analysis.study.covariates, self.analysis.rows
        return Modifiers(
            *effect_projection(self.analysis, matrix), _rows_apart(matrix.values, rows)
        )

    @property
    def attrition_test(self) -> AttritionTest | None:
        return self.analysis.study.attrition_test

    def propensity_span(self) -> Span:
        (_, values, propensity), rows = assigned(self.analysis), self.analysis.rows
        extreme = rows.tally(poorly_overlapped(propensity, rows.mean(values)))
        return Span(propensity.min(), propensity.max(), extreme)

    def delta_span(self) -> tuple[Span, int] | None:
        analysis, rows = self.analysis, self.analysis.rows
        if (model := analysis.nuisance.models.get(Key("delta"))) is None:
            return None
        delta = model.values.value
        opposed = rows.tally(delta * np.sign(rows.mean(delta)) < -analysis.scores.no_move)
        return Span(delta.min(), delta.max(), rows.tally(analysis.scores.floored)), opposed

    def fallback_notes(self) -> list[Note]:
        taken, learned = model_fallbacks(self.analysis.nuisance), self.learned
        if learned is None:
            return fallback_notes(taken)
        in_folds = learned.crossfit.fallbacks if learned.crossfit else ()
        return fallback_notes(taken + learned.fallbacks, in_folds)


def _rows_apart(x: Array, rows: Rows) -> list[int]:
    """Count each column's rows that differ from its commonest extreme: a dummy's rarer side."""

    def at_the_ends(part: slice) -> list[Array]:
        block, people = x[part], rows.people[part]
        span = Extremes.of(block, 0)
        tallies = (people @ (block == end) for end in (span.low, span.high))
        return [np.array([-span.low, span.high, *tallies])]

    # Each block has counted the rows at its own ends, and only the furthest of those are wanted.
    ends, people = np.split(np.array(over_blocks(len(x), at_the_ends)), 2, axis=1)
    commonest = (people * (ends == ends.max(axis=0))).sum(axis=0).max(axis=0)
    return [rows.size - round(each) for each in commonest]
