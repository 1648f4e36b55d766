"""Assemble every part of an analysis on one set of complete rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ivotr.analysis.options import Options
from ivotr.core.arrays import Array
from ivotr.errors import DataError, FormulaError, count, listing
from ivotr.formulas.design import Design, make_design
from ivotr.formulas.expressions import Expression
from ivotr.formulas.recipe import Draft, Recipe
from ivotr.formulas.syntax import Term, expand_terms, one_sided, split_formula
from ivotr.formulas.variables import caller_namespace, gaps, resolve, single_variable
from ivotr.frames.binary import Coding, code_binary, code_outcome
from ivotr.frames.columns import Column, check_finite, refuse_unclear_labels
from ivotr.frames.labels import as_written
from ivotr.frames.table import Frame, Table
from ivotr.rules.tree import Tree, check_searchable

COVARIATES = "covariates"
RULE = "rule_covariates"


@dataclass(frozen=True, eq=False)
class Study:
    """The user's data, checked and coded. Arrays hold the rows of `table` where `kept` is true.

    `designs` has the formula's covariates and each side formula. `rule_inputs` is the recipe and
    matrix that a rule sees. `used_columns` are all that the analysis reads.
    `added_terms` joined the covariates because the rule uses them. `modelled` names the designs
    that some model is fitted on.
    """

    formula: str
    table: Table
    kept: Array
    missing: int
    weightless: int
    outcome_name: str
    y: Array
    outcome: Coding | None
    t: Array | None
    treatment: Coding | None
    s: Array | None
    instrument: Coding | None
    weights: Array
    weighted: bool
    clusters: Array | None
    designs: dict[str, Design]
    rule_inputs: tuple[Recipe, Array]
    known: dict[str, Array]
    used_columns: list[str]
    added_terms: list[str]
    role_columns: dict[str, str]
    outcome_columns: list[str]
    costs: Array | None
    modelled: tuple[str, ...] = (COVARIATES,)

    @cached_property
    def index(self) -> pd.Index:
        return self.table.index if self.kept.all() else self.table.index[self.kept]

    @property
    def used_frame(self) -> pd.DataFrame:
        return self.table.frame(self.kept)

    @property
    def covariates(self) -> Design:
        return self.designs[COVARIATES]

    @property
    def rule_design(self) -> Design:
        return self.designs.get(RULE, self.covariates)

    @property
    def adjusted_columns(self) -> set[str]:
        """The columns that the models use. Those written out need not use the formula's."""
        return {name for key in self.modelled for name in self.designs[key].recipe.inputs}

    @cached_property
    def binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    def role(self, name: str) -> tuple[Coding, Array]:
        """Give the coding and values of the "treatment" or the "instrument", which must exist."""
        coding, values = (
            (self.treatment, self.t) if name == "treatment" else (self.instrument, self.s)
        )
        assert coding is not None and values is not None
        return coding, values

    def name_of(self, role: str) -> str:
        """Give the user's name for the "outcome", "treatment" or "instrument"."""
        coding = {"treatment": self.treatment, "instrument": self.instrument}.get(role)
        return self.outcome_name if role == "outcome" else coding.name if coding else role

    @property
    def treated_labels(self) -> Coding:
        """The labels that a regime's decisions are given in."""
        return self.treatment or Coding("treat", (0, 1))

    def with_instrument_flipped(self) -> Study:
        """Swap the instrument's levels, and the known values that refer to them."""
        coding, values = self.role("instrument")
        known = {key: 1 - v if key == "instrument" else -v for key, v in self.known.items()}
        return replace(self, s=1 - values, instrument=coding.flipped(), known=known)


@dataclass(frozen=True)
class RuleNeeds:
    """A rule's own `covariates`, its settings if it is a `tree`, and the column of its `cost`."""

    covariates: str | None = None
    tree: Tree | None = None
    cost: str | None = None


NO_RULE = RuleNeeds()


def build_study(formula: str, data: Frame, options: Options, needs: RuleNeeds) -> Study:
    side_formulas, tree = dict(options.models[0]), needs.tree
    if needs.covariates is not None:
        side_formulas[RULE] = needs.covariates
    known, weights, cluster = options.models[2], options.weights, options.cluster
    treated, encouraged = options.treated, options.encouraged
    table, namespace = Table(data), caller_namespace()
    parts = split_formula(formula, table)
    named = {"outcome": parts.outcome, "treatment": parts.treatment, "instrument": parts.instrument}
    singles = {role: variable for role, variable in named.items() if variable is not None}
    for option, value, role in (
        ("treated", treated, "treatment"),
        ("encouraged", encouraged, "instrument"),
    ):
        if value is not None and role not in singles:
            raise FormulaError(f"{option}= was given, but the formula has no {role}. Leave it out.")
    uses = {role: resolve([variable], table, namespace)[0] for role, variable in singles.items()}
    given = {"weights": weights, "cluster": cluster}
    uses |= {role: [value] for role, value in given.items() if isinstance(value, str)}
    taken = {name for names in uses.values() for name in names}
    free = [name for name in table.names if name not in taken]
    texts = {COVARIATES: parts.covariates}
    texts |= {key: one_sided(text, _called(key)) for key, text in side_formulas.items()}
    terms = {key: expand_terms(text, table, free) for key, text in texts.items()}
    added = _unadjusted(terms.get(RULE, ()), terms[COVARIATES], table.names)
    terms[COVARIATES] += added
    if (
        needs.cost is not None
        and (priced := (Expression(needs.cost, True),)) not in terms[COVARIATES]
    ):
        terms[COVARIATES] += (priced,)
        added += (priced,)
    listed = [variable for group in terms.values() for term in group for variable in term]
    for key, group in terms.items():
        uses[_called(key)] = resolve([v for term in group for v in term], table, namespace)[0]
        _refuse_unnamed(uses[_called(key)], texts[key])
    _check_roles(uses, list(singles))

    names, scope = resolve([*singles.values(), *listed], table, namespace)
    columns = table.columns(names)
    extras = {key: _known_column(table, value, _called(key)) for key, value in known.items()}
    if weights is not None:
        extras["weights"] = table.beside(weights, "weights")
    if cluster is not None:
        extras["cluster"] = table.groups(cluster, "cluster")
    lacking = gaps([*singles.values(), *listed], columns, scope)
    lacking |= {column.name: column.missing for column in extras.values()}
    complete = _complete(lacking, len(table))
    kept = complete if weights is None else _with_weight(extras["weights"], complete)
    columns = {name: column.take(kept) for name, column in columns.items()}
    extras = {key: column.take(kept) for key, column in extras.items()}
    rows = int(kept.sum())
    w = np.ones(rows) if weights is None else extras["weights"].numbers()
    w = w / w.max()
    w /= w.mean()

    values = {role: single_variable(variable, columns, scope) for role, variable in singles.items()}
    for role in singles.keys() - {"outcome"}:
        if singles[role].is_column:
            _refuse_lost_level(role, table.column(singles[role].text), values[role], lacking)
    y, outcome = code_outcome(values["outcome"])
    (t, treatment), (s, instrument) = (
        code_binary(values[role], role, chosen) if role in values else (None, None)
        for role, chosen in (("treatment", treated), ("instrument", encouraged))
    )
    drafts = {group: Draft(group, columns, scope, rows) for group in dict.fromkeys(terms.values())}
    rule_terms = terms.get(RULE, terms[COVARIATES])
    if tree is not None:
        check_searchable(tree, drafts[rule_terms].whole_width)
    by_terms = {group: make_design(*draft.build(), w) for group, draft in drafts.items()}
    rule_inputs = by_terms[rule_terms].recipe, by_terms[rule_terms].values
    if tree is not None:
        rule_inputs = drafts[rule_terms].build(whole_factors=True)
    return Study(
        formula=" ".join(formula.split()),
        table=table,
        kept=kept,
        missing=int((~complete).sum()),
        weightless=int(complete.sum()) - rows,
        outcome_name=parts.outcome.text,
        y=y,
        outcome=outcome,
        t=t,
        treatment=treatment,
        s=s,
        instrument=instrument,
        weights=w,
        weighted=weights is not None,
        clusters=None if cluster is None else _cluster_codes(extras["cluster"]),
        designs={key: by_terms[group] for key, group in terms.items()},
        rule_inputs=rule_inputs,
        known={key: _known_values(key, extras[key]) for key in known},
        used_columns=[*names, *(v for v in given.values() if isinstance(v, str))],
        added_terms=[":".join(variable.text for variable in term) for term in added],
        costs=None if needs.cost is None else _costs(columns[needs.cost]),
        outcome_columns=uses["outcome"],
        role_columns={uses[role][0]: role for role in singles if len(uses[role]) == 1},
    )


def _called(key: str) -> str:
    return key if key in (COVARIATES, RULE) else f"nuisance[{key!r}]"


def _unadjusted(
    rule: tuple[Term, ...], covariates: tuple[Term, ...], columns: pd.Index
) -> tuple[Term, ...]:
    """Pick the rule's terms on columns outside the covariates. The models must adjust for them."""

    def used(term: Term) -> set[str]:
        return {name for variable in term for name in variable.names()[0] if name in columns}

    adjusted = set().union(*map(used, covariates))
    return tuple(term for term in rule if not used(term) <= adjusted)


def _refuse_unnamed(columns: list[str], text: str) -> None:
    for name in columns:
        if name.startswith("Unnamed: ") and name not in text:
            raise DataError(
                f"The dot takes in {name!r}, a column without a header: probably saved row numbers "
                "or a trailing separator. Drop it, or read the file with index_col=0."
            )


def _check_roles(uses: dict[str, list[str]], main: list[str]) -> None:
    """Refuse a column that by itself makes the outcome, treatment or instrument, used again.

    A column may be shared as one ingredient of several, as in ``I(after - before) ~ before``.
    """
    for first, second in combinations(uses, 2):
        shared = [name for name in uses[first] if name in uses[second]]
        if shared and any(role in main and len(uses[role]) == 1 for role in (first, second)):
            raise FormulaError(
                f"Column {shared[0]!r} is used in two roles: {first} and {second}. Remove it from "
                "one of them."
            )


def _costs(column: Column) -> Array:
    if column.kind == "date":
        raise DataError(f"The cost {column.name!r} holds dates. Name a column of numbers.")
    return column.numbers()


def _known_column(table: Table, value: Any, what: str) -> Column:
    return table.beside(np.full(len(table), value) if np.isscalar(value) else value, what)


def _cluster_codes(column: Column) -> Array:
    if column.kind == "text" and column.declared is None:
        refuse_unclear_labels(column, "make it a categorical")
    codes, labels = pd.factorize(column.values)
    if len(labels) < 2:
        raise DataError(f"{column.name!r} has one cluster, and standard errors need many more.")
    return codes


def _refuse_lost_level(role: str, whole: Column, used: Column, lacking: dict[str, Array]) -> None:
    """Name the column whose gaps took every row of one level away."""
    if used.values.nunique() != 1 or whole.values.nunique() < 2:
        return
    lost = (whole.values != used.values.iloc[0]).to_numpy(
        dtype=bool, na_value=False
    ) & ~whole.missing
    cause = max(lacking, key=lambda name: lacking[name][lost].sum())
    if lacking[cause][lost].any():
        raise DataError(
            f"The {role} {whole.name!r} has one level left, {used.levels()[0]!r}, because "
            f"{cause!r} is missing in {lacking[cause][lost].sum():,} of the other "
            f"{count(int(lost.sum()))}. Fill it in if its value there is known, as in "
            f"I({as_written(cause)}.fillna(0))."
        )


def _complete(lacking: dict[str, Array], rows: int) -> Array:
    complete = np.ones(rows, dtype=bool)
    for missing in lacking.values():
        complete &= ~missing
    gaps = {name: int(missing.sum()) for name, missing in lacking.items()}
    if rows == 0:
        raise DataError("The data have 0 rows. Check how they were read or filtered.")
    if not complete.any():
        worst = sorted(gaps, key=gaps.__getitem__, reverse=True)[:3]
        counts = ", ".join(f"{name!r} in {gaps[name]:,}" for name in worst if gaps[name])
        raise DataError(
            f"No rows are left: each of the {count(rows)} misses a value ({counts}). Leave out or "
            "fill in the emptiest columns."
        )
    return complete


def _with_weight(column: Column, complete: Array) -> Array:
    weights = np.where(complete, column.numbers(), 0.0)
    check_finite(weights, column.name)
    if (weights < 0).any():
        raise DataError(
            f"The weights {column.name!r} are negative in {count(int((weights < 0).sum()))} (as "
            f"low as {weights.min():g}). Correct them, or set them to 0 to drop the rows."
        )
    if not weights.any():
        raise DataError(f"No rows are left: the weights {column.name!r} are 0 in all of them.")
    return weights > 0


def _known_values(key: str, column: Column) -> Array:
    values = column.numbers()
    if key == "instrument":
        bad, allowed = (values <= 0) | (values >= 1), "probabilities strictly between 0 and 1"
    else:
        bad, allowed = (np.abs(values) > 1) | (values == 0), "from -1 to 1, and not 0"
    if bad.any():
        found = listing(np.unique(values[bad]).tolist(), 3)
        raise DataError(
            f"{column.name} must be {allowed}, but is {found} "
            f"in {count(int(bad.sum()))}. Correct those values."
        )
    return values
