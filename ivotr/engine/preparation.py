"""From the user's arguments to an oriented study with its nuisance models specified."""

from dataclasses import replace

import numpy as np

from ivotr.core.computed import columns_of
from ivotr.core.notes import NoteKind
from ivotr.data.costs import check_added, check_cost
from ivotr.data.determined import determined_by_covariates
from ivotr.data.options import Options, check_estimator
from ivotr.data.plan import COVARIATES, NO_RULE, RuleNeeds
from ivotr.data.reading import build_study
from ivotr.data.study import Study
from ivotr.data.survival import check_horizon, uncensored
from ivotr.design.patterns import Patterns, find_patterns
from ivotr.design.rows import Rows
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.model_specs import adapting_roles, specify
from ivotr.engine.search import choose_terms
from ivotr.errors import DataError, IvotrError, NotIdentifiedError, count, listing
from ivotr.estimands.estimand import AT_THE_CUTOFF, Estimand
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.sample import Sample
from ivotr.estimands.scores import CERTAIN, Scores
from ivotr.estimands.targets import COMPLIERS, POPULATION, TARGETS
from ivotr.frames.binary import Coding
from ivotr.frames.table import Frame
from ivotr.nuisance.cache import Nuisance
from ivotr.nuisance.glm import check_family
from ivotr.nuisance.model import ROLES
from ivotr.tall.in_memory import solve_together

NOTHING_UNSEEN = NoteKind(
    "nothing-missing",
    "nuisance['observed'] was not used, as no outcome or treatment is missing or censored.",
)
LEARNER_UNUSED = NoteKind(
    "learner-unused",
    "The learner in nuisance['observed'] is only for missing outcomes, and "
    "none is missing. Give a formula to set the terms for drop-outs or censoring.",
)


def read_study(
    formula: str, data: Frame, options: Options, needs: RuleNeeds = NO_RULE
) -> tuple[Study, Estimand]:
    """Read and check everything, before any model is fitted."""
    formulas, estimators, known = options.models
    study = build_study(formula, data, options, needs)
    options.choices.check_kinds(study.kinds)
    instrumented, indexed = "instrument" in study.plan.roles, study.instruments is not None
    estimand = Estimand(study.kind.identification(instrumented, indexed, known), POPULATION)
    if study.window is not None:
        estimand = replace(estimand, locality=AT_THE_CUTOFF)
    if options.target != POPULATION.name:
        estimand.require(f"target={options.target!r}", Quantity.INSTRUMENT, Quantity.COMPLIERS)
        estimand = estimand.for_target(TARGETS[options.target])
    if options.means == "anchored" and estimand.no_anchor:
        raise IvotrError(f"means='anchored' cannot be used: {estimand.no_anchor}. Leave it out.")
    for role in () if isinstance(options.nuisance, str) else (*formulas, *estimators, *known):
        if (
            role == "observed"
            and options.missing != "keep"
            and role not in (formulas if study.times else ())
        ):
            raise IvotrError(
                "nuisance['observed'] is for missing='keep', or as a formula for censoring. Leave "
                "it out."
            )
        if role in estimand.identification.unused:
            reason = estimand.identification.unused[role]
            raise IvotrError(f"nuisance[{role!r}] cannot be used: {reason}. Leave it out.")
    probabilities = ["instrument", "observed", *study.kind.probability_models]
    probabilities += ["outcome"] if study.binary else []
    for role, estimator in estimators.items():
        check_estimator(role, estimator, probabilities)
    if options.family is not None:
        check_family(options.family, study.y, study.outcome_name)
    if needs.cost is not None:
        study.found.extend(check_cost(study, needs.cost))
    study.found.extend(check_added(study))
    if study.times is not None:
        check_horizon(study)
    if estimators:
        check_folds(study, options.folds)
    if not isinstance(options.nuisance, str) and study.seen is None:
        otherwise_lost = study.censored or study.selection.dropouts.any()
        if "observed" in estimators and otherwise_lost:
            study.found.append(LEARNER_UNUSED())
        elif "observed" in formulas | estimators and not otherwise_lost:
            study.found.append(NOTHING_UNSEEN())
    roles = [
        role for role in ROLES if role not in estimand.identification.unused and role not in known
    ]
    modelled = dict.fromkeys(role if role in formulas else COVARIATES for role in roles)
    return replace(study, modelled=tuple(modelled)), estimand


def prepare(study: Study, estimand: Estimand, options: Options, goal: Goal) -> Analysis:
    study, nuisance = _oriented(study, estimand, options)
    by_default = options.adaptive and not estimand.no_anchor and nuisance.sample.nearly_one_sided
    anchored = by_default if options.means is None else options.means == "anchored"
    anchored = anchored if options.choices.anchored is None else options.choices.anchored
    analysis = Analysis(study, nuisance, estimand.with_means(anchored), goal, options.means)
    if (
        analysis.has(Quantity.FIRST_STAGE)
        and abs(analysis.scores.mean_compliance) < analysis.scores.no_move
    ):
        instrument, treatment = (study.role(role)[0].name for role in ("instrument", "treatment"))
        raise NotIdentifiedError(
            f"The instrument {instrument!r} moves nobody: its adjusted effect on {treatment!r} is "
            "0, so nothing is identified. Check both columns."
        )
    if options.encouraged is None and "instrument" in options.choices.codings:
        _require_encouragement(analysis)
    return analysis


def _require_encouragement(analysis: Analysis) -> None:
    """Refuse data in which a specification's encouraging level lowers treatment."""
    if analysis.has(Quantity.FIRST_STAGE) and (stage := analysis.first_stage).estimate < 0:
        raise DataError(
            f"In the specification, {analysis.study.role('instrument')[0].says()} encourages "
            f"treatment, but in these data it lowers it, by {-stage.estimate:.3f} (SE "
            f"{stage.se:.3f}). Check the coding of both columns, or pass the formula to analyse "
            "these data afresh."
        )


def _oriented(study: Study, estimand: Estimand, options: Options) -> tuple[Study, Nuisance]:
    """Make 1 the instrument's level that raises treatment, unless the user named it."""
    if "instrument" in options.choices.codings:
        if options.choices.reverses("instrument", study.role("instrument")[0]):
            study = study.with_instrument_flipped()
        return _with_models(study, estimand, options)
    if "delta" in study.known and not estimand.has(Quantity.FIRST_STAGE):
        return _oriented_by_delta(study, estimand, options)
    if options.encouraged is not None or not estimand.has(Quantity.ASSIGNMENT):
        return _with_models(study, estimand, options)
    coding, s = study.role("instrument")
    if not estimand.has(Quantity.FIRST_STAGE):
        _require_known_level(coding)
        return _with_models(study, estimand, options)
    # Least squares nearly always has the right sign, which saves fitting the models twice.
    weighted = np.array([study.role("treatment")[1], s]) * study.weights
    of_t, of_s = weighted @ study.covariates.basis
    if weighted[0] @ s < of_t @ of_s / len(s):
        study = study.with_instrument_flipped()
    fitted, nuisance = _with_models(study, estimand, options)
    if (scores := nuisance.scores()).mean_compliance < -scores.no_move:
        return _with_models(study.with_instrument_flipped(), estimand, options)
    return fitted, nuisance


def _oriented_by_delta(
    study: Study, estimand: Estimand, options: Options
) -> tuple[Study, Nuisance]:
    coding, delta = study.role("instrument")[0], study.known["delta"]
    _require_known_level(coding)
    if study.weights @ delta < 0 and options.encouraged is None:
        study, delta = study.with_instrument_flipped(), -delta
    if not estimand.has(Quantity.EVERYONE) and (lowered := int((delta < 0).sum())):
        raise DataError(
            f"By nuisance['delta'], {study.role('instrument')[0].says()} lowers treatment in "
            f"{count(lowered)}, so they have no compliers. Check its sign and encouraged=, or "
            "leave target out."
        )
    return _with_models(study, estimand, options)


def _require_known_level(coding: Coding) -> None:
    if coding.arbitrary:
        raise DataError(
            f"With treatment not recorded, the data cannot show which level of {coding.name!r} "
            f"encourages it. Pass encouraged= one of {listing(coding.labels)}."
        )


def check_folds(study: Study, folds: int) -> None:
    if study.assignment.count < folds:
        held = count(study.assignment.count, study.assignment.unit_name)
        raise DataError(f"folds={folds} is more than the {held}. Use fewer folds.")


def _with_models(study: Study, estimand: Estimand, options: Options) -> tuple[Study, Nuisance]:
    rows, assigned = study.shuffled(options.seed), estimand.identification.weighted_by
    patterns = _patterns(study, rows) if options.adaptive and not options.models[1] else None
    chosen = choose_terms(
        study, rows, patterns, assigned, adapting_roles(study, options), options.adaptive
    )
    study = replace(
        study,
        found=[*study.found, *chosen.notes],
        added=chosen.stages,
        searched=chosen.responses,
        sampled=chosen.sampled,
    )
    design = study.design(rows, assigned, study.matrices.get(assigned, chosen.main))
    sample = Sample(study.y, study.t, study.s, study.binary, design, study.seen)
    if study.censored:
        study, sample = uncensored(study, sample, chosen.missingness)
    nuisance = Nuisance(
        sample=sample,
        formulas=estimand.identification.formulas,
        specs=specify(study, sample, chosen, estimand, options),
        delta_floor=options.delta_floor,
        folds=options.folds,
        seed=options.seed,
        runner=options.runner,
        labels=study.index,
        patterns=patterns,
        adaptive=options.adaptive,
        frozen=options.choices.models,
    )
    solve_if_tall(nuisance, estimand)
    if estimand.has(Quantity.TWO_ARMS):
        _require_overlap(study, nuisance, estimand.identification.weighted_by)
    if estimand.has(Quantity.FIRST_STAGE):
        for arm in (0, 1):
            nuisance.scores().treatment_mean(arm)
    return study, nuisance


def solve_if_tall(nuisance: Nuisance, estimand: Estimand) -> None:
    """Solve together the models of the target's values, and of the compliers'."""

    def read(scores: Scores) -> None:
        scores.fitted(estimand.identification.weighted_by)
        estimand.fit_models(scores)
        if estimand.has(Quantity.FIRST_STAGE):
            scores.compliance()
            estimand.for_target(COMPLIERS).fit_models(scores)

    if estimand.has(Quantity.DIFFERENCES):
        solve_together(nuisance, read)


def _patterns(study: Study, rows: Rows) -> Patterns | None:
    """Find the identical rows, in a study where nothing else sets them apart."""
    if study.assignment.ties_rows or study.instruments or study.times or not rows.are_plain:
        return None
    if study.window is not None:
        return None
    parts = [study.y, study.t, study.s, study.seen, study.weights, *study.known.values()]
    parts += [
        column
        for matrix in dict.fromkeys(study.matrices.values())
        for column in columns_of(matrix.values)
    ]
    return find_patterns([part for part in parts if part is not None], rows.rank)


def _require_overlap(study: Study, nuisance: Nuisance, role: str) -> None:
    """Refuse if the own arm is certain in over 90% of all rows, and of the smaller arm's."""
    observed, model = study.role(role)[1], nuisance.model(Key(role))
    chance = model.values.value
    edge = 0.99 if model.kind == "learner" else CERTAIN  # Learners are held within 1% and 99%.
    certain = np.where(observed == 1, chance, 1 - chance) >= edge
    minority = observed == (np.mean(observed) < 0.5)
    if model.kind != "known" and certain.mean() > 0.9 and certain[minority].mean() > 0.9:
        raise determined_by_covariates(study, role, int(certain.sum()))
