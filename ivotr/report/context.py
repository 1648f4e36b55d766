"""The names, opening lines and notes that every summary shares."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ivotr.core.numbers import number_format, write
from ivotr.data.plan import COVARIATES
from ivotr.design.assignment import strata_words
from ivotr.engine.analysis import Analysis
from ivotr.engine.backend import Backend
from ivotr.engine.headline import Headline
from ivotr.engine.predictions import matrix_of
from ivotr.errors import count, joined, listing
from ivotr.estimands.identification import Assumption, Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.targets import POPULATION
from ivotr.formulas.boosted import Boosted
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.formulas.splines import Spline
from ivotr.inference.estimate import FirstStage
from ivotr.report.sentences import subjects

MOST_NAMED = 6  # As many as a sentence can list.
ASSUMPTIONS = {
    Assumption.NO_CONFOUNDING: "With no instrument, every figure assumes no confounding beyond the "
    "covariates, which the data cannot check",
    Assumption.VALID_INSTRUMENT: "All figures assume that {instrument} is as good as random "
    "{given} and affects {outcome} only through {treatment}",
    Assumption.CONTINUITY: "All figures are only for people at the cutoff. They assume that people "
    "cannot choose their side of it, and that crossing it changes {outcome} only through "
    "{treatment}",
    Assumption.MONOTONICITY: ", and that it puts nobody off treatment. Compliers are those who "
    "take treatment only if encouraged",
    Assumption.NO_COMMON_MODIFIER: ". {differences} also assume no unmeasured common effect "
    "modifier: that nothing unmeasured changes both compliance and the effect (Assumption 7 of Cui "
    "and Tchetgen Tchetgen, 2021)",
    Assumption.INDEPENDENT_COMPLIANCE: ". The means need more, an independent compliance type: "
    "that nothing unmeasured changes compliance (their Assumption 8)",
    Assumption.SAME_GAINS: ". The means are anchored to the outcomes observed, and assume that the "
    "treated and the untreated would gain alike, given the covariates",
    Assumption.ARMS_ALIKE: ". The means are anchored to the outcomes observed. Unless some level "
    "of {instrument} puts everyone in one arm, they assume that people would gain alike whichever "
    "arm they took, given the covariates",
    Assumption.ADDITIVE_COMPLIANCE: ". Population figures also assume an independent compliance "
    "type: that nothing unmeasured changes how far it moves the chance of treatment (Assumption 8 "
    "of Cui and Tchetgen Tchetgen, 2021)",
    Assumption.SAME_AT_EVERY_DOSE: ". They also assume that, given the covariates, a unit of "
    "{treatment} has the same effect at every dose, however far {instrument} moves a person. No "
    "best dose can be read from them",
    Assumption.MONOTONE_DOSE: ", and that it lowers nobody's dose. They average the steps that it "
    "moves people through, with the weights in dose_weights()",
    Assumption.MONOTONE_INDEX: ", and that a higher index puts nobody off treatment",
}


def assumptions(
    analysis: Analysis, listed: tuple[Assumption, ...] = (), levels: bool = True
) -> str:
    """Word the study's assumptions, or those `listed`. Without `levels`, only differences' own."""
    names = {role: analysis.study.name_of(role) for role in ("outcome", "treatment", "instrument")}
    names["outcome"] = analysis.study.plan.roles["outcome"][0].text
    parts = [
        ASSUMPTIONS[each]
        for each in listed or analysis.estimand.assumptions
        if levels
        or each
        not in (Assumption.INDEPENDENT_COMPLIANCE, Assumption.SAME_GAINS, Assumption.ARMS_ALIKE)
    ]
    differences = "Rules and differences" if levels else "They"
    return "".join(parts).format(**names, given=given(analysis), differences=differences) + "."


def other_means_sentences(headline: Headline) -> Iterator[str]:
    if headline.other_values and (other := headline.other_means) is not None:
        why = f"the two differ ({p_is(other.p_value)})"
        why = why if other.differ else "one of these is impossible"
        needs = (
            "that the treated and the untreated would gain alike"
            if other.kind == "anchored"
            else "that nothing unmeasured changes compliance"
        )
        yield f"The table also has means='{other.kind}', which assume {needs}, since {why}."


def p_is(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def measure_name(analysis: Analysis) -> str:
    """Name what a value is the mean of."""
    study = analysis.study
    name = f"P({study.outcome.says()})" if study.outcome else f"mean {study.outcome_name}"
    if study.times is not None and study.times.survival:
        name = study.outcome_name
    if analysis.goal.cost:
        name = f"net {name}"
    whose = analysis.estimand.target if analysis.has(Quantity.DIFFERENCES) else POPULATION
    return whose.called(name) + analysis.estimand.locality.qualifier


def facts(backend: Backend[Any]) -> list[str]:
    analysis, details = backend.analysis, "; ".join(backend.about_rows())
    stage = backend.first_stage if analysis.has(Quantity.FIRST_STAGE) else None
    return [
        f"Formula: {analysis.study.formula}",
        f"Rows: {backend.size:,}" + (f" ({details})" if details else ""),
        *_window_lines(analysis),
        backend.about_first_stage() or first_stage_line(analysis, stage),
    ]


def _window_lines(analysis: Analysis) -> list[str]:
    if (window := analysis.study.window) is None:
        return []
    main, pilot = window.bandwidths.main, window.bandwidths.pilot
    bias = "no bias correction" if pilot is None else f"bias corrected within {pilot:.4g}"
    near = count(int((abs(window.distance) < main).sum()))
    return [f"For: {analysis.study.population} (bandwidth {main:.4g}, with {near}; {bias})"]


def with_population(table: pd.DataFrame, analysis: Analysis) -> pd.DataFrame:
    """Add a column that says whom a table is for, if that is only some people."""
    population = analysis.study.population
    return table.assign(population=population) if population else table


def given(analysis: Analysis) -> str:
    """Say what the instrument must be as good as random given."""
    if analysis.study.window is not None:
        return "for the people at it"
    if not analysis.study.assignment.labels:
        return "given the covariates"
    return "within strata" + (" (given the covariates)" if analysis.study.covariates.names else "")


def written_f(f: float) -> str:
    """A small F is rounded down, so that a weak one never shows as 10."""
    return f"{f:,.0f}" if f >= 100 else f"{math.floor(10 * f) / 10:.1f}"


def first_stage_line(analysis: Analysis, stage: FirstStage | None) -> str:
    assigned = analysis.study.role(analysis.identification.weighted_by)[0].says()
    if not analysis.has(Quantity.TREATMENT):
        return f"Treatment not recorded: {assigned} is taken to encourage it"
    if stage is None:
        return f"No instrument: {assigned} counts as treated"
    spec, f = number_format([stage.se], [stage.estimate]), stage.f_statistic
    several = analysis.study.instruments
    name = "joint F" if several is not None and several.count > 1 else "F"
    strength = f"(SE {write(stage.se, spec)}), {name} = {written_f(f)}"
    strength = strength if stage.se else "(perfect compliance)"
    moves, treated = "lowers" if stage.estimate < 0 else "raises", analysis.study.treated_labels
    size = write(abs(stage.estimate), spec)
    if several is not None:
        columns = "as one number" if several.count == 1 else f"{several.count:,} instruments"
        assigned = f"each SD of the index of {analysis.study.name_of('instrument')} ({columns})"
    return f"First stage: {assigned} {moves} {treated.first_stage_response} by {size} {strength}"


def names(analysis: Analysis) -> tuple[str, ...]:
    """List the user's names and labels, which no line may break."""
    study = analysis.study
    found = [study.outcome_name, "Assumption 7", "Assumption 8"]
    for coding in filter(None, (study.outcome, study.treatment, study.instrument)):
        found += [coding.name, *map(coding.says, coding.shown)]
    for matrix_spec in (
        study.rule_inputs[0],
        *(matrix.matrix_spec for matrix in study.matrices.values()),
    ):
        found += matrix_spec.wording
    return tuple(name for name in dict.fromkeys(found) if " " in name or "+" in name)


def cost_sentences(analysis: Analysis) -> Iterator[str]:
    goal, outcome, words = analysis.goal, analysis.study.outcome_name, analysis.study.kind.words
    if not goal.maximize:
        yield f"Lower {outcome} is better, so a negative difference is a gain."
    if goal.cost:
        cost = f"their own {goal.cost}" if isinstance(goal.cost, str) else f"{goal.cost:g}"
        yield (
            f"Values are net of cost: {cost} for each {words.recipient}, in units of "
            f"{outcome}, is {'subtracted' if goal.maximize else 'added'}."
        )
    if goal.budget is not None:
        yield f"The budget lets the rule {words.verb} at most {100 * goal.budget:.3g}% of rows."


def dropped_sentences(lacking: Mapping[str, int]) -> Iterator[str]:
    if counts := sorted(((rows, name) for name, rows in lacking.items()), reverse=True):
        costs = [f"{name} ({rows:,})" for rows, name in counts[:MOST_NAMED]]
        costs += [f"{len(counts) - MOST_NAMED:,} other columns"] if len(counts) > MOST_NAMED else []
        yield f"Rows were dropped for missing values of {joined(costs)}."


def missing_sentences(analysis: Analysis) -> Iterator[str]:
    study, lost = analysis.study, analysis.study.selection
    if flagged := [
        name for matrix in study.matrices.values() for name in matrix.matrix_spec.flagged
    ]:
        yield (
            f"Missing values of {listing(dict.fromkeys(flagged), MOST_NAMED)} are filled with the "
            "median or commonest level, and flagged. This assumes that what was not recorded is "
            "not needed as an adjustment."
        )
    known = [
        "the covariates",
        *(study.name_of(r) for r in ("instrument", "treatment") if r in study.plan.roles),
    ]
    if lost.unseen.any():
        yield (
            f"Missing outcomes are assumed to be like those seen, given {joined(known)}. They are "
            "weighted for, doubly robustly."
        )
    if study.censored:
        yield (
            f"Those censored are assumed to be like those still followed, given {joined(known)}. "
            "The figures hold if a Cox model fits either the event or the censoring."
        )
    if lost.dropouts.any():
        yield (
            f"Drop-outs lack {known[-1]}, and are assumed to be like those who stayed given only "
            f"{joined(known[:-1])}. That is a strong assumption. They are weighted for, by a "
            "logistic model that must be right."
        )


def _index_sentences(analysis: Analysis) -> Iterator[str]:
    study, index = analysis.study, analysis.design.index
    instrument = study.name_of("instrument")
    if index is not None:
        yield (
            f"Compliers' figures are a weighted average over those whom each step of {instrument} "
            "moves. They are like two-stage least squares, but with each row left out of its own "
            "index if there are several instruments."
        )
    if index is not None and index.nested and index.count > 1:
        yield (
            f"The levels of {instrument} lie mostly within clusters, so are taken to be assigned "
            "row by row. The clusters count only in the errors."
        )
    if lost := study.selection.lost_strata:
        yield f"Dropped: {strata_words(lost)} in which {instrument} does not vary."


def _cutoff_sentences(analysis: Analysis) -> Iterator[str]:
    if (window := analysis.study.window) is None:
        return
    yield (
        "What was observed is the average of the two sides at the cutoff. Shares, and any budget, "
        "are of the rows in the bandwidth, with the nearest weighted most."
    )
    if window.bandwidths.pilot is None:
        yield "With no bias correction, the intervals hold only if the trends are nearly straight."


def _strata_sentences(analysis: Analysis, bounds: bool) -> Iterator[str]:
    study = analysis.study
    if len(study.assignment.labels) < 2:
        return
    if study.assignment.shrinkage_weight.min() < 1 and (not study.complete.all() or study.assigned):
        yield "Who is lost is assumed not to depend on any stratum that is too small to model."
    if not analysis.has(Quantity.FIRST_STAGE) or not analysis.has(Quantity.EVERYONE) or bounds:
        return
    if left := uncorrected_strata(analysis):
        yield (
            f"Compliance cannot be measured well in {strata_words(left)}, so population figures "
            "assume that it and the effect do not vary together across them."
        )


def _shape_sentences(matrix: ModelMatrix, frozen: bool) -> Iterator[str]:
    curves, added = [], []
    for shape in matrix.shapes:
        if isinstance(shape, Spline):
            curves.append(matrix.matrix_spec.names[shape.column])
        elif isinstance(shape, Boosted):
            continue
        elif len(shape.pieces) == 1:
            added.append(f"a step at {shape.pieces[0].names(matrix.matrix_spec.names)[0]}")
        else:
            added.append(":".join(sorted(matrix.source_of(shape))))
    if curves:
        where = joined(curves)
        why = "as specified" if frozen else "where lines clearly do not fit"
        yield f"The default models have splines in {where}, {why}."
    if added:
        why = "as specified" if frozen else "which the data clearly need"
        yield f"The default models add {joined(dict.fromkeys(added))}, {why}."


def boosting_sentences(analysis: Analysis) -> Iterator[str]:
    """Say that the safety net acted. A reader cannot rebuild its terms from the formula."""
    matrices = [spec.matrix for spec in analysis.nuisance.specs.values() if spec.matrix]
    terms = {each: m for m in matrices for each in m.shapes if isinstance(each, Boosted)}
    if terms:
        leading = {
            name
            for term, matrix in terms.items()
            for column in term.leading
            for name in matrix.matrix_spec.sources[column]
        }
        yield (
            f"The default models missed a pattern in {listing(sorted(leading), MOST_NAMED)}, so "
            "they also have gradient boosting's prediction of "
            f"{joined(dict.fromkeys(term.response for term in terms))}."
        )


def role_sentences(analysis: Analysis) -> Iterator[str]:
    study = analysis.study
    if durations := [name for name in study.role_columns if study.table.holds_durations(name)]:
        yield f"Durations, as in {joined(durations)}, are counted in days."
    if study.cut_dose is not None and analysis.has(Quantity.INSTRUMENT):
        yield (
            f"Cutting {study.cut_dose[0]} in two assumes that any change in it that does not cross "
            f"the cut has no effect on {study.outcome_name}."
        )


def data_sentences(backend: Backend[Any], bounds: bool = False) -> Iterator[str]:
    """Word what the figures assume of a cut dose, missing values and strata."""
    analysis = backend.analysis
    yield from _cutoff_sentences(analysis)
    yield from boosting_sentences(analysis)
    yield from role_sentences(analysis)
    yield from dropped_sentences(backend.dropped_for)
    yield from missing_sentences(analysis)
    yield from _strata_sentences(analysis, bounds)


def model_sentences(analysis: Analysis) -> Iterator[str]:
    study, matrix, lost = (
        analysis.study,
        matrix_of(analysis, Key("pooled")),
        analysis.study.selection,
    )
    if study.outcome is not None:
        yield f"The outcome is the probability of {study.outcome.says()}."
    keepable = set(lost.lacking) - set(study.plan.uses.get("instrument", ()))
    if keepable and not lost.keeps and analysis.has(Quantity.RANDOMISED):
        yield "missing='keep' can keep the rows that miss a covariate or the outcome."
    yield from _index_sentences(analysis)
    added = [":".join(variable.text for variable in term) for term in study.plan.added]
    if added and COVARIATES in study.modelled:
        models = "models" if len(study.modelled) == 1 else "models not written out"
        yield f"The {models} also adjust for {listing(added)}, which the rule uses."
    yield from _shape_sentences(matrix, study.plan.choices.frozen)
    if Key("delta") in analysis.nuisance.models and (
        own := analysis.nuisance.specs["delta"].matrix
    ):
        splines = [
            each
            for each in own.shapes
            if isinstance(each, Spline) and not any(each is k for k in matrix.shapes)
        ]
        if curved := [own.matrix_spec.names[each.column] for each in splines]:
            yield f"The default models of compliance have a spline in {joined(curved)}."
    if aliased := dict.fromkeys(name for each in study.matrices.values() for name in each.aliased):
        yield f"Dropped as constant or collinear: {listing(aliased, 20)}."
    if study.known:
        known = subjects(study, [Key(role) for role in study.known])
        yield f"The model of {known} is taken as known, with no error."
    learned = [model.learned for model in analysis.nuisance.models.values() if model.learned]
    if any(each.estimator is not None for fits in learned for each in fits):
        ways = {len(fits) == 1 for fits in learned}
        in_folds = f"in {analysis.nuisance.folds} folds"
        how = " or ".join("out of bag" if bagged else in_folds for bagged in sorted(ways)[::-1])
        yield (
            f"Machine-learning models are cross-fitted {how}. The intervals then need every model "
            "to be close to the truth."
        )


def uncorrected_strata(analysis: Analysis) -> int:
    """Count the strata whose weights undo under half of their departure in compliance."""
    weights = analysis.scores.stratum_weights
    if weights is None:
        return len(analysis.study.assignment.labels)
    return weights.mostly_uncorrected
