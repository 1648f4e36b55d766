"""Choose the default models' terms, from the pairs of regressions whose errors multiply to a bias.

For each pair, forward selection comes first, and then the safety net.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ivotr.core import sizes
from ivotr.core.notes import Note, NoteKind
from ivotr.core.thresholds import FEW_ROWS, USUAL_P
from ivotr.data.study import Study
from ivotr.design.groups import renumbered
from ivotr.design.patterns import Patterns, counted
from ivotr.design.rows import Rows
from ivotr.engine.search_regressions import EFFECT, Regressions, Tests
from ivotr.formulas.model_matrix import ModelMatrix, Shape, shaped_matrix
from ivotr.formulas.named_shapes import NamedBoosted, NamedShape, shapes_on
from ivotr.nuisance.safety_net import Pattern, SafetyNet
from ivotr.nuisance.selection import WARNED_BIAS, rows_to_search, select_splines, select_terms

UNITS_IN_A_LEAF = 5  # Enough to hide any one unit.

CONFOUNDING_LEFT = NoteKind(
    "confounding-left",
    "Both {both[0]} and {both[1]} follow a pattern in {columns:listing} "
    "that the default models still miss, even with boosting. It may bias the figures by {size:.1f} "
    "standard errors or more. Write the pattern into the formula, if you know its form.",
)
PATTERN_APPROXIMATED = NoteKind(
    "pattern-approximated",
    "Both {both[0]} and {both[1]} follow a pattern in "
    "{columns:listing}, which would bias the figures by {size:.1f} standard errors or more. "
    "Boosting lessens that, but only approximates a continuous pattern, so much of the bias may "
    "stay. Write the pattern into the formula, if you know its form.",
)
FROZEN_TERMS_MISS = NoteKind(
    "frozen-terms-miss",
    "Both {both[0]} and {both[1]} follow a pattern in {columns:listing} that the specification's "
    "terms miss. It may bias the figures by {size:.1f} standard errors or more. Report the default "
    "analysis beside this one, as robustness() does.",
)
EFFECT_PATTERN = NoteKind(
    "effect-pattern",
    "The effect follows a pattern in {columns:listing} that only boosting "
    "found. The averages allow for it, but effect(), heterogeneity() and any rule do not, and may "
    "be far off. If that is a code, write it as C(). Otherwise write the pattern into the formula.",
)


@dataclass(frozen=True, eq=False)
class ChosenTerms:
    """The default models' matrices, and warnings of any pattern that they still miss.

    Attributes
    ----------
    main : for the propensity score, the outcome and gamma.
    compliance : for the treatment and delta.
    missingness : for the models of who is lost.
    stages : the terms that each stage of the search added.
    responses : the names of the regressions that each stage searched.
    sampled : the number of rows that were searched, if they were not all.
    """

    main: ModelMatrix
    compliance: ModelMatrix
    missingness: ModelMatrix
    notes: Sequence[Note] = ()
    stages: Mapping[str, list[Shape]] = field(default_factory=dict)
    responses: Mapping[str, list[str]] = field(default_factory=dict)
    sampled: int | None = None


def choose_terms(
    study: Study,
    rows: Rows,
    patterns: Patterns | None,
    assigned: str,
    adapting: Sequence[str],
    adaptive: bool,
) -> ChosenTerms:
    """`assigned` is the role that has a propensity score. The `adapting` roles may gain terms,
    and so may the model of missingness if the analysis is `adaptive` at all.
    """
    plain = study.covariates
    if not plain.matrix_spec.names or not adaptive:
        return ChosenTerms(plain, plain, plain)
    search = new_search(study, rows, patterns)
    compliance = plain
    if roles := [role for role in (assigned, "outcome") if role in adapting]:
        search.extend("main", lambda among, shapes: among.regressions(roles, shapes))
    if study.t is not None and study.s is not None and {"delta", "gamma"} & set(adapting):
        before = len(search.shapes)
        # A term that only one of the two follows causes no bias, so both must show it.
        search.extend("compliance and effect", Regressions.compliance_and_effect, USUAL_P)
        shared = list(search.shapes) if len(search.shapes) > before else []
        compliance = shaped_matrix(plain, shared + search.for_delta(shared), study.weights)
    same = list(compliance.shapes) == search.shapes
    main = missingness = compliance if same else shaped_matrix(plain, search.shapes, study.weights)
    if not study.complete.all():
        lost = list(dict.fromkeys([assigned, "outcome", "observed"]))
        search.extend("missingness", lambda among, shapes: among.regressions(lost, shapes))
        missingness = shaped_matrix(plain, search.shapes, study.weights)
    return search.chosen(main, compliance, missingness)


def new_search(study: Study, rows: Rows, patterns: Patterns | None) -> Search:
    """Give a search with no terms yet. Under a specification, it only replays that one's."""
    return (_Replay if study.plan.choices.frozen else Search)(study, rows, patterns)


MakeTests = Callable[[Regressions, Sequence[Shape]], Tests]


@dataclass(eq=False)
class Search:
    """The `shapes` chosen so far, and the `notes` of patterns that are left."""

    study: Study
    rows: Rows
    patterns: Patterns | None
    shapes: list[Shape] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    stages: dict[str, list[Shape]] = field(default_factory=dict)
    responses: dict[str, list[str]] = field(default_factory=dict)

    def extend(self, stage: str, make_tests: MakeTests, shared_p: float = 1.0) -> None:
        """Add the terms that any of some regressions needs. The net takes the last two."""
        before, tests = len(self.shapes), make_tests(self._searched, self.shapes)
        self.responses[stage] = list(tests)
        self.shapes += self._selected(stage, tests, shared_p)
        if len(tests) > 1 and (len(self.shapes) > before or self._people is not self._searched):
            tests = make_tests(self._people, self.shapes)
        if len(tests) > 1:
            self._cast_net(stage, dict(list(tests.items())[-2:]), make_tests)
        self.stages[stage] = self.shapes[before:]

    def chosen(
        self, main: ModelMatrix, compliance: ModelMatrix, missingness: ModelMatrix
    ) -> ChosenTerms:
        size = self._searched.rows.size if self.stages else self.rows.size
        found = self.notes, self.stages, self.responses, size if size < self.rows.size else None
        return ChosenTerms(main, compliance, missingness, *found)

    def _selected(self, stage: str, tests: Tests, shared_p: float) -> list[Shape]:
        """Give the terms that `select_terms` finds in the rows that are searched."""
        if not tests:
            return []
        searched, sources = self._searched, self.study.covariates.matrix_spec.sources
        tested = searched.rows.size / self.rows.size
        return select_terms(
            sources, searched.values, list(tests.values()), tested, self.shapes, shared_p
        )

    def _steps(self, stage: str, pair: Tests, found: Pattern | None) -> dict[str, int]:
        """Give the steps of boosting that each regression is to get."""
        return {k: self._net.best_steps(test) for k, test in pair.items()} if found else {}

    def _left_kind(self, boosted: bool) -> NoteKind:
        return CONFOUNDING_LEFT

    def _cast_net(self, stage: str, pair: Tests, make_tests: MakeTests) -> None:
        """Boost the `pair` if they share a pattern, and warn of what a second round still finds."""
        names, found = list(pair), self._net.shared_pattern(list(pair.values()))
        steps = self._steps(stage, pair, found)
        terms = [term for k in pair if (term := self._net.term(pair[k], k, steps.get(k, 0)))]
        self.shapes += terms
        for term in (term for term in terms if term.response == EFFECT):
            self._warn(EFFECT_PATTERN, names, Pattern(term.leading, 0.0))
        left = found
        if terms:
            tests = list(make_tests(self._people, self.shapes).values())[-2:]
            left = self._net.shared_pattern(tests) if len(tests) == 2 else None
        if left is not None:
            self._warn(self._left_kind(bool(terms)), names, left)
        elif found and found.bias > WARNED_BIAS and self._net.only_approximates(terms[-1]):
            self._warn(PATTERN_APPROXIMATED, names, replace(found, leading=terms[-1].leading))

    def _warn(self, kind: NoteKind, both: Sequence[str], pattern: Pattern) -> None:
        sources = self.study.covariates.matrix_spec.sources
        columns = sorted({name for column in pattern.leading for name in sources[column]})
        self.notes.append(kind(both=both, columns=columns, size=pattern.bias))

    def for_delta(self, shapes: Sequence[Shape]) -> list[Shape]:
        """Give the terms that only the models of compliance are to have, beyond `shapes`."""
        self.stages["delta"] = list(self._splines_of_delta(shapes))
        return self.stages["delta"]

    def _splines_of_delta(self, shapes: Sequence[Shape]) -> Sequence[Shape]:
        """A line through a first stage that levels off would run below 0, where it divides."""
        searched, sources = self._searched, self.study.covariates.matrix_spec.sources
        test = searched.compliance_and_effect(shapes).get("compliance")
        return select_splines(sources, searched.values, [test], shapes) if test else []

    @cached_property
    def _searched(self) -> Regressions:
        """The rows for forward selection, in the order of the shuffle."""
        study, rows, matrix = self.study, self.rows, self.study.covariates
        if self.patterns is not None:
            return Regressions(study, self.patterns.first, counted(self.patterns, rows))
        chosen = rows_to_search(rows, matrix.matrix_spec.sources, matrix.own)
        chosen = chosen[np.argsort(rows.rank[chosen])]
        # Folds keep small strata whole, as they keep clusters.
        return Regressions(
            study,
            chosen,
            replace(rows.take(chosen), fold_group=renumbered(rows.fold_group[chosen])),
        )

    @cached_property
    def _people(self) -> Regressions:
        """The rows for boosting. Its folds must part people who are alike, so each gets a row."""
        searched = self._searched
        drawn, rows = searched.rows.one_for_each(sizes.SIZING_ROWS)
        if rows is not searched.rows:
            searched = Regressions(self.study, searched.positions[drawn], rows)
        return searched.with_copies_clustered()

    @cached_property
    def _net(self) -> SafetyNet:
        """Its leaves hold at least 20 rows, and five of the units assigned."""
        people, study = self._people, self.study
        leaf = max(FEW_ROWS, math.ceil(UNITS_IN_A_LEAF * people.rows_per_assigned_unit))
        tested = people.rows.size / self.rows.size
        return SafetyNet(people.values, study.covariates.matrix_spec.sources, leaf, tested)


class _Replay(Search):
    """Takes each stage's terms from a specification. The net then only warns of what they miss."""

    def _frozen(self, stage: str) -> list[NamedShape]:
        return (self.study.plan.choices.shapes or {}).get(stage, [])

    def _selected(self, stage: str, tests: Tests, shared_p: float) -> list[Shape]:
        return shapes_on(self._frozen(stage), self.study.covariates.matrix_spec)

    def _splines_of_delta(self, shapes: Sequence[Shape]) -> Sequence[Shape]:
        return shapes_on(self._frozen("delta"), self.study.covariates.matrix_spec)

    def _steps(self, stage: str, pair: Tests, found: Pattern | None) -> dict[str, int]:
        return {k.response: k.steps for k in self._frozen(stage) if isinstance(k, NamedBoosted)}

    def _left_kind(self, boosted: bool) -> NoteKind:
        return CONFOUNDING_LEFT if boosted else FROZEN_TERMS_MISS
