"""Say what each nuisance model is fitted on: the user's choice, or the adapted covariates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.estimators import is_linear
from ivotr.data.options import Options
from ivotr.data.plan import COVARIATES
from ivotr.data.study import Study
from ivotr.engine.search import ChosenTerms
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.sample import Sample
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.formulas.ranks import ranked_matrix
from ivotr.nuisance.glm import link_name
from ivotr.nuisance.learners import FULL_FOREST
from ivotr.nuisance.missingness import LINKS, fewest_events, total_fixed_effect, with_history
from ivotr.nuisance.model import ROLES, Fallback, Spec


def adapting_roles(study: Study, options: Options) -> list[str]:
    given = {*study.matrices, *options.models[1], *study.known}
    given |= {"instrument"} if study.window else set()  # A cutoff fixes its chance.
    return [role for role in ROLES if options.adaptive and role not in given]


def specify(
    study: Study, sample: Sample, chosen: ChosenTerms, estimand: Estimand, options: Options
) -> dict[str, Spec]:
    """Specify every model. Those that adapt have the terms `chosen`."""
    default = chosen.main
    estimators, assigned = dict(options.models[1]), estimand.identification.weighted_by
    for role, estimator in estimators.items():
        if options.adaptive and isinstance(estimator, str) and estimator == "forest":
            estimators[role] = FULL_FOREST
    adapting = adapting_roles(study, options)
    levels = _outcome_fixed_effects(study, default, options)
    specs = {COVARIATES: Spec(study.covariates.basis), "pooled": _spec(default, None, levels)}
    for role in ROLES:
        matrix = study.matrices.get(role, study.covariates)
        if role in adapting:
            matrix = default if role in (assigned, "outcome", "gamma") else chosen.compliance
        levelled = role == "outcome" and role not in study.matrices and options.adaptive
        # Means are biased by any level that gamma lacks, unless it is only the effect.
        levelled |= role == "gamma" and Key("gamma", 1) in estimand.identification.effect_models
        offsets = levels if levelled else {}
        if role in estimators:
            offsets = study.assignment.for_learners(offsets)
        specs[role] = replace(
            _spec(matrix, estimators.get(role), offsets),
            known=study.known.get(role),
            terms=matrix.terms if role in adapting else None,
            family=options.family if role == "outcome" else None,
            divided_by=role == assigned and estimand.has(Quantity.TWO_ARMS),
        )
    matrix = study.matrices.get("gamma", study.covariates)
    learner = estimators.get("gamma")
    if options.adaptive and learner is not None and matrix.names and not is_linear(learner):
        matrix, basis_of = ranked_matrix(matrix, study.weights)
        specs["gamma_line"] = Spec(
            matrix.basis, terms=matrix.terms, offsets=specs["gamma"].offsets, basis_of=basis_of
        )
    if sample.design.crowded:
        arms = dict(list(study.history.items())[1:])
        by_arm = study.t is not None and not sample.binary_treatment
        histories = {"outcome": arms if by_arm else study.history, "treatment": arms}
        for role in set(histories) & set(adapting):
            specs[f"common_{role}"] = _across_cells(specs[role], histories[role], study.weights)
            specs[role] = replace(specs[role], crowded=Fallback.COMMON_SLOPES)
        if "outcome" in adapting and specs[assigned].divided_by:  # The outcome's slopes back it up.
            specs[assigned] = replace(specs[assigned], crowded=Fallback.SHRUNK)
    if study.seen is not None:
        specs |= unseen_specs(study, chosen.missingness, estimators, options)
    return specs


def _spec(matrix: ModelMatrix, learner: Any, offsets: Mapping[str, Array]) -> Spec:
    if learner is None:
        return Spec(matrix.basis, matrix=matrix, offsets=offsets)
    level = dict(list(offsets.items())[:1])
    x = np.column_stack([matrix.values, *level.values()]) if level else matrix.values
    return Spec(x, learner, matrix=matrix, offsets=level)


def _links(study: Study, options: Options) -> list[str]:
    """List the links of the outcome's models, on whose scales the design's levels are needed."""
    links = ["logit" if study.binary else "identity"]
    links += [] if options.family is None else [link_name(options.family)]
    return [link for link in dict.fromkeys(links) if link in LINKS]


def _outcome_fixed_effects(study: Study, matrix: ModelMatrix, options: Options) -> dict[str, Array]:
    """The regression has each treatment's slopes, so that a level holds none of the effect."""
    if not study.assignment.has_fixed_effects:
        return {}
    x = with_history(matrix, study.history, len(study.y), study.weights).basis
    weights = study.weights if study.seen is None else study.weights * study.seen
    links = _links(study, options)
    return {
        link: study.assignment.outcome_fixed_effects(x, study.y, weights, link) for link in links
    }


def _across_cells(spec: Spec, history: Mapping[str, Array], weights: Array) -> Spec:
    """Specify one regression for all the cells, which have their own intercepts."""
    assert spec.matrix is not None
    wider, to_units = with_history(spec.matrix, history, 0, weights), spec.matrix.to_units
    to_cell = np.linalg.solve(to_units, wider.to_units[: len(to_units)])
    return Spec(
        wider.basis, family=spec.family, matrix=wider, offsets=spec.offsets, to_cell=to_cell
    )


def unseen_specs(
    study: Study, matrix: ModelMatrix, estimators: Mapping[str, Any], options: Options
) -> dict[str, Spec]:
    """Specify the chance that the outcome is seen, and its mean, given treatment and instrument."""
    seen, history, weights = study.seen, study.history, study.weights
    for_learners = study.assignment.for_learners
    assert seen is not None

    def specified(
        matrix: ModelMatrix, learner: Any, events: float, y: Array, used: Array, links: list[str]
    ) -> Spec:
        events = events if learner is None else 0
        wider = with_history(matrix, history, events, weights, study.treatment_columns)
        splits, fit = list(history.values()), study.assignment.missingness_fixed_effects
        levels = {
            link: total_fixed_effect(fit(wider.basis, y, used, link, splits)) for link in links
        }
        found = {link: level for link, level in levels.items() if level is not None}
        return _spec(wider, learner, found if learner is None else for_learners(found))

    lost, events = fewest_events(next(iter(history.values())), seen)
    terms = study.matrices.get("observed", matrix)
    chance = specified(
        terms, estimators.get("observed"), min(lost, events), 1.0 * seen, weights, ["logit"]
    )
    if study.binary:
        events = min(events, study.y[seen].sum(), (1 - study.y[seen]).sum())
    links = _links(study, options)
    mean = specified(matrix, estimators.get("outcome"), events, study.y, weights * seen, links)
    return {"observed": chance, "completed": replace(mean, family=options.family)}
