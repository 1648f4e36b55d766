"""Read the user's table into a `Study`: its rows chosen, its roles coded, its matrices built."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.data import cutoff
from ivotr.data.arms import offer_of_arms, with_levels
from ivotr.data.attrition import differential_attrition
from ivotr.data.choices import ANALYSED
from ivotr.data.counting import read_counts
from ivotr.data.dropouts import weigh_for_dropouts
from ivotr.data.indexing import instrument_columns, with_index
from ivotr.data.lost_levels import lost_kinds
from ivotr.data.options import Options
from ivotr.data.plan import COVARIATES, RULE, Plan, RuleNeeds, called, make_plan
from ivotr.data.randomised import RandomisedUnits, read_assignment
from ivotr.data.selection import Selection, select_rows
from ivotr.data.study import Study
from ivotr.data.survival import check_events, read_times
from ivotr.data.suspect_columns import cell_means, missing_codes, numbers_as_factors
from ivotr.design.cutoff import Window
from ivotr.errors import DataError, FormulaError, IvotrError, count, listing
from ivotr.formulas.matrix_spec import Draft, MatrixSpec
from ivotr.formulas.model_matrix import ModelMatrix, make_matrix
from ivotr.formulas.variables import single_variable
from ivotr.frames.binary import Coding, code_binary, code_outcome
from ivotr.frames.columns import Column, refuse_unclear_labels, tidy
from ivotr.frames.labels import as_written, plain_label
from ivotr.frames.missing_marks import marked_as_missing, non_answers
from ivotr.frames.table import Frame, Table
from ivotr.nuisance.censoring import Times
from ivotr.rules.tree import Tree, check_searchable
from ivotr.treatments.base import Coded


def build_study(formula: str, data: Frame, options: Options, needs: RuleNeeds) -> Study:
    table = Table(data)
    plan = make_plan(formula, table, options, needs)
    if plan.cutoff is not None:
        cutoff.check_options(plan, options)
    counts = None
    if options.counts is not None:
        counts = read_counts(table.beside(options.counts, "counts"), options)
        table.count(counts)
    whole, extras = table.columns(plan.columns), _extras(table, options)
    if needs.cost is not None:  # A cost is never filled in.
        if whole[needs.cost].may_be_number:
            whole[needs.cost] = tidy(whole[needs.cost].numbers(), needs.cost)
        extras["cost"] = whole[needs.cost]
    selection = select_rows(plan, whole, extras, options.missing == "keep", counts)
    found, running = list[Note](), None
    used = whole | {each.name: each for key, each in extras.items() if key == "strata"}
    found += lost_kinds(plan, used, selection)
    if plan.cutoff is None:
        attrition_test = differential_attrition(plan, whole, extras, selection)
    else:
        running = cutoff.read_running_variable(plan, whole, extras, selection, options)
        attrition_test = running.attrition(plan, extras, selection)
        selection, extras = running.narrowed(selection), running.weighted(extras)
    kept, randomised = selection.kept, RandomisedUnits.of(whole, selection)
    assignment = read_assignment(extras, randomised, counts)
    columns = randomised.columns
    if selection.dropouts.any():
        columns = {name: column.take(kept) for name, column in whole.items()}
    extras = {key: column.take(kept) for key, column in extras.items()}
    found += [*numbers_as_factors(plan, columns), *missing_codes(plan, columns)]

    def two_levels(role: str, chosen: Any) -> tuple[Array | None, Coding | None]:
        if role not in plan.roles:
            return None, None
        variable = plan.roles[role][0]
        values = single_variable(variable, columns, plan.scope)

        def as_binary() -> Coded:
            if variable.is_column:
                _refuse_lost_level(role, whole[variable.text], values, selection)
            advice = offer_of_arms(plan, columns, values) if role == "treatment" else ""
            coded = code_binary(values, role, chosen, advice)
            if role == "treatment" and plan.choices.reverses(role, coded[1]):
                return 1 - coded[0], coded[1].flipped()
            return coded

        return plan.treatment.code(values, as_binary) if role == "treatment" else as_binary()

    seen = ~selection.unseen[kept]
    y, outcome, times = _outcome(plan, columns, seen, options)
    if counts is not None:
        found += cell_means(plan, columns, y, counts[kept])
    t, treatment = two_levels("treatment", options.treated)
    instrument: Coding | None = None
    s = richer = window = None
    if running is not None:
        window = Window(running.distance[kept], assignment.weights, running.bandwidths)
        s, instrument = 1.0 * window.sides[1], cutoff.side_coding(plan)
    elif (richer := instrument_columns(plan, randomised.columns, options)) is None:
        s, instrument = two_levels("instrument", options.encouraged)
    if instrument is not None and plan.uses["cluster"] == [instrument.name]:
        raise FormulaError(
            f"Column {instrument.name!r} is used in two roles: instrument and cluster. Remove it "
            "from one of them."
        )
    known = {
        key: _known_values(key, extras[key], plan.treatment.largest_change)
        for key in options.models[2]
    }
    if assignment.strata is not None and ("instrument" in known or _own_learner(options)):
        raise IvotrError(
            "Under strata=, nuisance['instrument'] can only be a formula: the terms that the "
            "instrument depends on within strata. Write one, or leave it out if the covariates "
            "hold all of those."
        )
    given = None if richer is None else richer[randomised.order]
    if instrument is not None:
        given = randomised.binary_instrument(plan, instrument) if selection.dropouts.any() else s
    assignment, assigned = assignment if given is None else assignment.assigned_by(given), None
    retention = None
    if selection.dropouts.any():
        assignment, assigned, retention = weigh_for_dropouts(
            plan, randomised, assignment, given, options.adaptive, found
        )
    weights = assignment.weights[: assignment.kept]
    matrices, rule_inputs = _matrices(plan, columns, weights, needs.tree, selection.keeps)
    if window is not None:
        cutoff.check_covariates(plan, window, matrices)
    study = Study(
        formula=" ".join(formula.split()),
        table=table,
        plan=plan,
        selection=selection,
        outcome_name=_outcome_name(plan.roles["outcome"][0].text, times),
        times=times,
        y=y,
        seen=None if seen.all() else seen,
        outcome=outcome,
        t=t,
        treatment=treatment,
        s=s,
        instrument=instrument,
        assignment=assignment,
        assigned=assigned,
        retention=retention,
        weighted=options.weights is not None,
        matrices=matrices,
        rule_inputs=rule_inputs,
        known=known,
        costs=None if needs.cost is None else _costs(extras["cost"]),
        found=found,
        attrition_test=attrition_test,
        window=window,
    )
    if times is not None:
        check_events(study)
    if plan.treatment.needs_every_level:
        return with_levels(study, randomised, richer)
    return study if richer is None else with_index(study, richer[randomised.order])


def _own_learner(options: Options) -> bool:
    return not isinstance(options.nuisance, str) and "instrument" in options.models[1]


def _outcome(
    plan: Plan, columns: Mapping[str, Column], seen: Array, options: Options
) -> tuple[Array, Coding | None, Times | None]:
    answered = {name: columns[name].take(seen) for name in plan.uses["outcome"]}
    first, *event = (single_variable(v, answered, plan.scope) for v in plan.roles["outcome"])
    if options.horizon is not None:
        times = read_times(
            first, event[0], seen, float(options.horizon_as_number), options.measure == "survival"
        )
        return times.outcome(), None, times
    values, coding = code_outcome(first)
    if coding is not None and plan.choices.reverses("outcome", coding):
        values, coding = 1 - values, coding.flipped()
    if seen.all():
        return values, coding, None
    # Any value will do for the rest, as they are weighted out.
    y = np.full(len(seen), np.quantile(values, 0.5, method="lower"))
    y[seen] = values
    return y, coding, None


def _outcome_name(text: str, times: Times | None) -> str:
    if times is None:
        return text
    return f"P({text} > {times.horizon:g})" if times.survival else f"min({text}, {times.horizon:g})"


def _extras(table: Table, options: Options) -> dict[str, Column]:
    """Read the columns that are given beside the formula."""
    extras = {key: _known_column(table, v, called(key)) for key, v in options.models[2].items()}
    if options.weights is not None:
        extras["weights"] = table.beside(options.weights, "weights")
    if options.cluster is not None:
        extras["cluster"] = _clear(table.groups(options.clustering, "cluster"))
    if options.strata is not None:
        extras["strata"] = _crossed(
            [_clear(table.groups(each, "strata")) for each in options.blocks]
        )
    return extras


def _clear(groups: Column) -> Column:
    if groups.kind == "text" and groups.declared is None:
        refuse_unclear_labels(groups, "make it a categorical")
    if groups.partly_labelled and (marks := non_answers(groups.levels())):
        real = " If those rows are one real group, give it a number."
        raise marked_as_missing(f"Column {groups.name!r}", marks, real)
    return groups


def _crossed(columns: list[Column]) -> Column:
    """Label the combinations of some columns. A row that misses any has none."""
    if len(columns) == 1:
        return columns[0]
    frame = pd.DataFrame({k: column.values for k, column in enumerate(columns)})
    groups = frame.groupby(list(frame), observed=True, sort=False)
    labels = [repr(tuple(map(plain_label, key))) for key in groups.size().index]
    values = pd.Categorical.from_codes(groups.ngroup().fillna(-1).astype(int), pd.Index(labels))
    return Column(":".join(column.name for column in columns), pd.Series(values), "text")


def _matrices(
    plan: Plan, columns: Mapping[str, Column], weights: Array, tree: Tree | None, keep: bool
) -> tuple[dict[str, ModelMatrix], tuple[MatrixSpec, Array]]:
    """Give each formula's matrix, and the specification and matrix that the rule sees."""
    groups, frozen = dict.fromkeys(plan.terms.values()), plan.choices.transforms.get(ANALYSED)
    drafts = {
        group: Draft(group, columns, plan.scope, len(weights), keep, frozen) for group in groups
    }
    rule_terms = plan.terms.get(RULE, plan.terms[COVARIATES])
    if tree is not None:
        check_searchable(tree, drafts[rule_terms].whole_width)
    built = {group: make_matrix(*draft.build(), weights) for group, draft in drafts.items()}
    matrices = {key: built[group] for key, group in plan.terms.items()}
    if tree is not None:
        return matrices, drafts[rule_terms].build(whole_factors=True)
    return matrices, (built[rule_terms].matrix_spec, built[rule_terms].values)


def _costs(column: Column) -> Array:
    if column.kind == "date":
        raise DataError(f"The cost {column.name!r} holds dates. Name a column of numbers.")
    return column.numbers().copy()


def _known_column(table: Table, value: Any, what: str) -> Column:
    return table.beside(np.full(len(table), value) if np.isscalar(value) else value, what)


def _refuse_lost_level(role: str, whole: Column, used: Column, selection: Selection) -> None:
    """Name the column whose gaps took every row of one level away."""
    lacking = selection.lacking
    if not lacking or used.values.nunique() != 1 or whole.values.nunique() < 2:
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


def _known_values(key: str, column: Column, largest: float) -> Array:
    values = column.numbers()
    if key == "instrument":
        bad, allowed = (values <= 0) | (values >= 1), "probabilities strictly between 0 and 1"
    else:
        bad = ~np.isfinite(values) | (np.abs(values) > largest) | (values == 0)
        span = f"from {-largest:g} to {largest:g}" if np.isfinite(largest) else "finite"
        allowed = f"{span}, and not 0"
    if bad.any():
        found = listing(np.unique(values[bad]).tolist(), 3)
        raise DataError(
            f"{column.name} must be {allowed}, but is {found} "
            f"in {count(int(bad.sum()))}. Correct those values."
        )
    return values
