"""Say what each nuisance model is fitted on: the user's choice, or the adapted covariates."""

from typing import Any

import numpy as np

from ivotr.core.arrays import Array, take_rows
from ivotr.core.patterns import Patterns, counted
from ivotr.core.sample import Sample
from ivotr.formulas.model_matrix import ModelMatrix, bent_matrix, extended_matrix
from ivotr.identification.base import Figure, Identification
from ivotr.intake.options import Options
from ivotr.intake.plan import COVARIATES
from ivotr.intake.study import Study
from ivotr.nuisance.bending import Curvature, choose_bends, possible_bends, telling_rows
from ivotr.nuisance.learners import FULL_FOREST
from ivotr.nuisance.model import ROLES, Spec
from ivotr.nuisance.regressions import ROWS_PER_SLOPE


def specify(
    study: Study,
    sample: Sample,
    patterns: Patterns | None,
    target: Identification,
    options: Options,
) -> dict[str, Spec]:
    estimators, assigned = dict(options.models[1]), target.weighted_by
    if options.adaptive:
        forests = [
            k for k, each in estimators.items() if isinstance(each, str) and each == "forest"
        ]
        estimators |= dict.fromkeys(forests, FULL_FOREST)
    given = {*study.matrices, *estimators, *study.known}
    given |= set() if study.strata is None else {"instrument"}
    adapting = [role for role in ROLES if options.adaptive and role not in given]
    bent = _bent(
        study, sample, patterns, [role for role in (assigned, "outcome") if role in adapting]
    )
    defaults = {"delta": study.covariates, assigned: bent, "outcome": bent, "gamma": bent}
    if adapting and study.strata is not None and len(large := study.large_strata):
        shared = dict.fromkeys(defaults.values())
        blocked = {each: _with_strata(each, study.strata, large, study.weights) for each in shared}
        defaults = {role: blocked[matrix] for role, matrix in defaults.items()}
    pooled = defaults["outcome"]
    specs = {COVARIATES: Spec(study.covariates.basis), "pooled": Spec(pooled.basis, matrix=pooled)}
    for role in ROLES:
        matrix = study.matrices.get(role, study.covariates)
        if role in adapting:
            matrix = defaults.get(role, matrix)
        specs[role] = Spec(
            matrix.values if role in estimators else matrix.basis,
            estimators.get(role),
            study.known.get(role),
            matrix.terms if role in adapting else None,
            options.family if role == "outcome" else None,
            matrix,
            divided_by=role == assigned and target.has(Figure.TWO_ARMS),
        )
    if study.seen is not None:
        specs |= _unseen_specs(study, specs["outcome"], pooled, estimators.get("observed"))
    return specs


def _unseen_specs(
    study: Study, outcome: Spec, default: ModelMatrix, learner: Any
) -> dict[str, Spec]:
    """Specify the chance that the outcome is seen, and its mean, given treatment and instrument."""
    assert study.seen is not None and outcome.matrix is not None
    arms = study.role("instrument" if study.t is None else "treatment")[1].astype(int)
    unseen, seen = np.bincount(2 * arms + study.seen, minlength=4).reshape(2, 2).min(axis=0)
    events = (
        min(seen, study.y[study.seen].sum(), (1 - study.y[study.seen]).sum())
        if study.binary
        else seen
    )
    chance = _with_history(
        study,
        study.matrices.get("observed", default),
        0 if learner is not None else min(seen, unseen),
    )
    mean = _with_history(study, outcome.matrix, 0 if outcome.estimator is not None else events)
    return {
        "observed": Spec(
            chance.basis if learner is None else chance.values, learner, matrix=chance
        ),
        "completed": Spec(
            mean.basis if outcome.estimator is None else mean.values,
            outcome.estimator,
            family=outcome.family,
            matrix=mean,
        ),
    }


def _with_history(study: Study, matrix: ModelMatrix, events: float) -> ModelMatrix:
    """Add the treatment and instrument; and, with enough `events`, the former's own slopes."""
    given = {"treatment": study.t, "instrument": study.s}
    added = {study.name_of(role): values for role, values in given.items() if values is not None}
    (name, first), *others = added.items()
    added |= {f"{name}:{other}": first * values for other, values in others}
    if events >= ROWS_PER_SLOPE * matrix.basis.shape[1]:
        centred = (matrix.values - matrix.centre).T
        added |= {f"{name}:{term}": first * values for term, values in zip(matrix.names, centred)}
    return extended_matrix(matrix, added, study.weights)


def _with_strata(matrix: ModelMatrix, strata: Array, large: Array, weights: Array) -> ModelMatrix:
    return extended_matrix(matrix, {f"stratum[{k + 1}]": strata == k for k in large}, weights)


def _bent(study: Study, sample: Sample, patterns: Patterns | None, roles: list[str]) -> ModelMatrix:
    """Bend the covariates where the regression of any of `roles` demands it."""
    matrix, tests = study.covariates, []
    if not matrix.recipe.names or not roles:
        return matrix
    few = telling_rows(sample.rows, matrix.recipe.sources, matrix.own)
    if patterns is None:
        chosen, rows = few, sample.rows.take(few)
    else:
        chosen, rows = patterns.first, counted(patterns, sample.rows)
    basis = take_rows(matrix.basis, chosen)
    for role in roles:
        response = sample.y if role == "outcome" else study.role(role)[1]
        cells = [p[chosen] for p in (sample.t, sample.s) if p is not None and role == "outcome"]
        both = [cells[0] * cells[1]] if len(cells) == 2 else []
        seen = True if sample.seen is None or role != "outcome" else sample.seen[chosen]
        tests.append(Curvature(basis, response[chosen], cells + both, rows, seen))
    candidates = possible_bends(matrix.recipe.sources, take_rows(matrix.own, few))
    bends = choose_bends(candidates, take_rows(matrix.own, chosen), tests, rows.size)
    return bent_matrix(matrix, bends, study.weights)
