"""Work out from the formula and options which variable plays which part. No row is read."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from ivotr.data.choices import Choices
from ivotr.data.options import Options
from ivotr.errors import DataError, FormulaError
from ivotr.formulas.expressions import Expression
from ivotr.formulas.suggestions import EFFECT_VARIES
from ivotr.formulas.syntax import Cutoff, Term, expand_terms, one_sided, split_formula
from ivotr.formulas.variables import Scope, resolve
from ivotr.formulas.writing import written_number
from ivotr.frames.table import Table
from ivotr.rules.tree import Tree
from ivotr.treatments.base import Treatment
from ivotr.treatments.choice import treatment_of

COVARIATES = "covariates"
RULE = "rule_covariates"


@dataclass(frozen=True)
class RuleNeeds:
    """A rule's own `covariates`, its settings if it is a `tree`, and the column of its `cost`."""

    covariates: str | None = None
    tree: Tree | None = None
    cost: str | None = None


NO_RULE = RuleNeeds()


@dataclass(frozen=True, eq=False)
class Plan:
    """`roles` has the variables of the outcome, treatment and instrument, and `terms` each formula.

    `uses` lists the columns behind each of those and each option. The terms `added` joined the
    covariates because the rule uses them. `columns` and `scope` are what the variables read.
    `treatment` is the kind of treatment. `dot` has the columns that a dot stands for. `choices` are
    those that were made beforehand. With a `cutoff`, the instrument's variable is the running one.
    """

    roles: dict[str, list[Expression]]
    instrument: tuple[Term, ...]
    instrument_text: str
    terms: dict[str, tuple[Term, ...]]
    uses: dict[str, list[str]]
    added: tuple[Term, ...]
    columns: list[str]
    scope: Scope
    treatment: Treatment
    dot: list[str]
    choices: Choices
    cutoff: Cutoff | None = None

    @property
    def running(self) -> str:
        """The name of a cutoff's running variable."""
        return self.roles["instrument"][0].text

    @property
    def at_the_cutoff(self) -> str:
        """Say where a cutoff is, as in "score = 50"."""
        assert self.cutoff is not None
        return f"{self.running} = {written_number(self.cutoff.at)}"

    @property
    def covariates(self) -> list[Expression]:
        return [variable for group in self.terms.values() for term in group for variable in term]

    @property
    def role_columns(self) -> dict[str, str]:
        """The columns that by themselves make a role."""
        sole = _sole_columns(self.roles, self.instrument, self.columns)
        return {name: role for role, names in sole.items() for name in names}


def make_plan(formula: str, table: Table, options: Options, needs: RuleNeeds) -> Plan:
    choices = options.choices
    namespace, parts = choices.namespace(), split_formula(formula, table)
    named = {"outcome": parts.outcome, "treatment": parts.treatment}
    roles = {role: [variable] for role, variable in named.items() if variable is not None}
    if parts.instrument:
        roles["instrument"] = list(dict.fromkeys(v for term in parts.instrument for v in term))
    if parts.event is not None:
        roles["outcome"].append(parts.event)
    _check_horizon_given(options, timed=parts.event is not None)
    for option, role in (
        ("treated", "treatment"),
        ("encouraged", "instrument"),
        ("strata", "instrument"),
    ):
        if getattr(options, option) is not None and role not in roles:
            adjust = ", and adjust for the strata as covariates, as in C(site)"
            raise FormulaError(
                f"{option}= was given, but the formula has no {role}. Leave it out"
                f"{adjust if option == 'strata' else ''}."
            )
    treatment = treatment_of(parts)
    treatment.check_options(options.treated, bool(parts.instrument))
    uses = {role: resolve(variables, table, namespace)[0] for role, variables in roles.items()}
    if options.horizon_is_duration and not any(map(table.holds_durations, uses["outcome"])):
        raise DataError(
            f"horizon= is a duration, but the time {roles['outcome'][0].text!r} holds plain "
            "numbers, whose unit is unknown. Pass a number in that unit."
        )
    given = {
        "weights": [options.weights],
        "counts": [options.counts],
        "cluster": [options.clustering],
        "strata": options.blocks,
    }
    uses |= {role: [v for v in values if isinstance(v, str)] for role, values in given.items()}
    taken = {name for names in uses.values() for name in names}
    free = (
        [name for name in table.names if name not in taken] if choices.dot is None else choices.dot
    )
    sides = options.models[0] | ({} if needs.covariates is None else {RULE: needs.covariates})
    texts = {COVARIATES: parts.covariates} | {k: one_sided(t, called(k)) for k, t in sides.items()}
    terms = {key: expand_terms(text, table, free) for key, text in texts.items()}
    added = _unadjusted(terms.get(RULE, ()), terms[COVARIATES], table.names)
    terms[COVARIATES] += added
    priced = [] if needs.cost is None else [Expression(needs.cost, True)]
    if priced and RULE not in terms and tuple(priced) not in terms[COVARIATES]:
        terms[RULE], texts[RULE] = (*terms[COVARIATES], tuple(priced)), parts.covariates
    uses["cost"] = resolve(priced, table, namespace)[0]
    for key, group in terms.items():
        uses[called(key)] = resolve([v for term in group for v in term], table, namespace)[0]
        _refuse_unnamed(uses[called(key)], texts[key])
    instrument = parts.instrument if parts.cutoff else _excluded(parts.instrument, uses[COVARIATES])
    _check_roles(uses, _sole_columns(roles, instrument, table.names), parts.cutoff is not None)
    groups = [*roles.values(), priced, *(term for group in terms.values() for term in group)]
    choices.check_variables(v for group in groups for v in group)
    columns, scope = resolve([v for group in groups for v in group], table, namespace)
    return Plan(
        roles,
        instrument,
        " ".join(parts.instrument_text.split()),
        terms,
        uses,
        added,
        columns,
        scope,
        treatment,
        [name for name in free if name in columns],
        choices,
        parts.cutoff,
    )


def _check_horizon_given(options: Options, timed: bool) -> None:
    if timed and options.horizon is None:
        raise FormulaError(
            "Surv(time, event) needs horizon=, the time up to which it is measured. Pass one to "
            "evaluate() or fit()."
        )
    if not timed and (options.horizon is not None or options.measure != "mean"):
        raise FormulaError(
            "horizon= and measure= are for an outcome written as Surv(time, event). Write that, or "
            "leave them out."
        )


def called(key: str) -> str:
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


def _excluded(instrument: tuple[Term, ...], covariates: list[str]) -> tuple[Term, ...]:
    """Drop the covariate's own term that ``z*x`` brings in. It is no instrument."""
    adjusted = {v for term in instrument for v in term if set(v.names()[0]) <= set(covariates)}
    crossed = {v for term in instrument if not adjusted.issuperset(term) for v in term} & adjusted
    return tuple(term for term in instrument if not crossed.issuperset(term))


def _sole_columns(
    roles: dict[str, list[Expression]], instrument: tuple[Term, ...], columns: Collection[str]
) -> dict[str, list[str]]:
    """List the columns that alone make a variable of each role, or a term of the instrument."""
    parts: dict[str, list[Term]]
    parts = {role: [(variable,) for variable in variables] for role, variables in roles.items()}
    if instrument:
        parts["instrument"] = list(instrument)
    used = {
        role: [
            {n for variable in term for n in variable.names()[0] if n in columns} for term in terms
        ]
        for role, terms in parts.items()
    }
    return {role: [min(names) for names in each if len(names) == 1] for role, each in used.items()}


def _check_roles(uses: dict[str, list[str]], sole: dict[str, list[str]], cutoff: bool) -> None:
    """Refuse a column that by itself makes the outcome, treatment or instrument, used again.

    A column may be shared as one ingredient of several, as in ``I(after - before) ~ before``.
    At a sharp `cutoff`, the running variable also makes the treatment.
    """
    for first, second in combinations(uses, 2):
        if (first, second) == ("instrument", "cluster"):  # As when each judge is a cluster.
            continue
        if cutoff and (first, second) == ("treatment", "instrument"):
            continue
        own = {*sole.get(first, ()), *sole.get(second, ())}
        if shared := [name for name in uses[first] if name in uses[second] and name in own]:
            if cutoff and first == "instrument":
                raise FormulaError(
                    f"Column {shared[0]!r} is the running variable, and is also in {second}. "
                    "Remove it from there. Cutoff() adjusts for it, and no rule may use it."
                )
            raise FormulaError(
                f"Column {shared[0]!r} is used in two roles: {first} and {second}. "
                + _remedy_for_two_roles(first, second)
            )


def _remedy_for_two_roles(first: str, second: str) -> str:
    if (first, second) == ("treatment", COVARIATES):
        return f"Remove it from the covariates. {EFFECT_VARIES}"
    if (first, second) == ("instrument", COVARIATES):
        return (
            "Remove it from one of them. A covariate is not repeated among the instruments, as it "
            "is in ivreg. Keep it as an instrument only if it acts through the treatment alone."
        )
    return "Remove it from one of them."
