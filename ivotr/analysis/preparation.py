"""From the user's arguments to an oriented study with its nuisance models specified."""

from dataclasses import replace

import numpy as np

from ivotr.analysis.engine import Analysis, Goal
from ivotr.analysis.options import Options, check_estimator
from ivotr.analysis.study import COVARIATES, NO_RULE, RuleNeeds, Study, build_study
from ivotr.core.sample import Sample, shuffle_rows
from ivotr.errors import DataError, IvotrError, NotIdentifiedError, count, listing
from ivotr.formulas.design import Design, bent_design
from ivotr.frames.binary import Coding
from ivotr.frames.table import Frame
from ivotr.identification.base import Figure, Identification
from ivotr.identification.choice import identify
from ivotr.nuisance.bending import Curvature, choose_bends
from ivotr.nuisance.fitting import Nuisance
from ivotr.nuisance.glm import check_family
from ivotr.nuisance.model import ROLES, Key, Spec
from ivotr.scores.values import CERTAIN, ZERO


def read_study(
    formula: str, data: Frame, options: Options, needs: RuleNeeds = NO_RULE
) -> tuple[Study, Identification]:
    """Read and check everything, before any model is fitted."""
    formulas, estimators, known = options.models
    study = build_study(formula, data, options, needs)
    target = identify(study.t, study.s, known, options.target == "compliers")
    for role in () if isinstance(options.nuisance, str) else (*formulas, *estimators, *known):
        if role in target.unused:
            reason = target.unused[role]
            raise IvotrError(f"nuisance[{role!r}] cannot be used: {reason}. Leave it out.")
    for role, estimator in estimators.items():
        check_estimator(role, estimator, study.binary)
    if options.family is not None:
        check_family(options.family, study.y, study.outcome_name)
    if estimators:
        check_folds(study, options.folds)
    roles = [role for role in ROLES if role not in target.unused and role not in known]
    modelled = dict.fromkeys(role if role in formulas else COVARIATES for role in roles)
    return replace(study, modelled=tuple(modelled)), target


def prepare(study: Study, target: Identification, options: Options, goal: Goal) -> Analysis:
    analysis = Analysis(*_oriented(study, target, options), target, goal)
    if analysis.has(Figure.FIRST_STAGE) and abs(analysis.first_stage.estimate) < ZERO:
        instrument, treatment = (study.role(role)[0].name for role in ("instrument", "treatment"))
        raise NotIdentifiedError(
            f"The instrument {instrument!r} moves nobody: its adjusted effect on {treatment!r} is "
            "0, so nothing is identified. Check both columns."
        )
    return analysis


def _oriented(study: Study, target: Identification, options: Options) -> tuple[Study, Nuisance]:
    """Make 1 the instrument's level that raises treatment, unless the user named it."""
    if "delta" in study.known and not target.has(Figure.FIRST_STAGE):
        return _oriented_by_delta(study, target, options)
    if options.encouraged is not None or not target.has(Figure.ASSIGNMENT):
        return study, _nuisance(study, target, options)
    coding, s = study.role("instrument")
    if not target.has(Figure.FIRST_STAGE):
        _require_known_level(coding)
        return study, _nuisance(study, target, options)
    # Least squares nearly always has the right sign, which saves fitting the models twice.
    basis, weights = study.covariates.basis, study.weights / len(study.weights)
    if (weights * study.role("treatment")[1]) @ (s - basis @ (basis.T @ (weights * s))) < 0:
        study = study.with_instrument_flipped()
    nuisance = _nuisance(study, target, options)
    if nuisance.sample.rows.mean(nuisance.untracked().scores().compliance().value) < -ZERO:
        study = study.with_instrument_flipped()
        nuisance = _nuisance(study, target, options)
    return study, nuisance


def _oriented_by_delta(
    study: Study, target: Identification, options: Options
) -> tuple[Study, Nuisance]:
    coding, delta = study.role("instrument")[0], study.known["delta"]
    _require_known_level(coding)
    if study.weights @ delta < 0 and options.encouraged is None:
        study, delta = study.with_instrument_flipped(), -delta
    if target.compliers and (lowered := int((delta < 0).sum())):
        raise DataError(
            f"By nuisance['delta'], {study.role('instrument')[0].says()} lowers treatment in "
            f"{count(lowered)}, so they have no compliers. Check its sign and encouraged=, or "
            "leave target out."
        )
    return study, _nuisance(study, target, options)


def _require_known_level(coding: Coding) -> None:
    if coding.arbitrary:
        raise DataError(
            f"With treatment not recorded, the data cannot show which level of {coding.name!r} "
            f"encourages it. Pass encouraged= one of {listing(coding.labels)}."
        )


def check_folds(study: Study, folds: int) -> None:
    units = len(study.y) if study.clusters is None else int(study.clusters.max()) + 1
    if units < folds:
        held = count(units, "row" if study.clusters is None else "cluster")
        raise DataError(f"folds={folds} is more than the {held}. Use fewer folds.")


def _nuisance(study: Study, target: Identification, options: Options) -> Nuisance:
    roles = [part for part in (study.y, study.t, study.s) if part is not None]
    bases = (design.basis for design in dict.fromkeys(study.designs.values()))
    rows = shuffle_rows(
        [*roles, *study.known.values()], bases, study.weights, study.clusters, options.seed
    )
    sample = Sample(study.y, study.t, study.s, study.binary, rows)
    specs = _specs(study, sample, target, options)
    nuisance = Nuisance(
        sample,
        target.formulas,
        specs,
        options.delta_floor,
        options.folds,
        options.seed,
        options.runner,
        study.index,
    )
    _require_overlap(study, nuisance, target.weighted_by)
    if target.has(Figure.FIRST_STAGE):
        for arm in (0, 1):
            nuisance.model(Key("treatment", None, arm))
    return nuisance


def _specs(
    study: Study, sample: Sample, target: Identification, options: Options
) -> dict[str, Spec]:
    estimators, assigned = options.models[1], target.weighted_by
    given = {*study.designs, *estimators, *study.known}
    adapting = [role for role in ROLES if options.adaptive and role not in given]
    bent = _bent(study, sample, [role for role in (assigned, "outcome") if role in adapting])
    specs = {COVARIATES: Spec(study.covariates.basis), "pooled": Spec(bent.basis, design=bent)}
    for role in ROLES:
        design = study.designs.get(role, study.covariates)
        if role in adapting and role in (assigned, "outcome", "gamma"):
            design = bent
        specs[role] = Spec(
            design.values if role in estimators else design.basis,
            estimators.get(role),
            study.known.get(role),
            design.terms if role in adapting else None,
            options.family if role == "outcome" else None,
            design,
            divided_by=role == assigned,
        )
    return specs


def _bent(study: Study, sample: Sample, roles: list[str]) -> Design:
    """Bend the covariates where the regression of any of `roles` demands it."""
    design, tests = study.covariates, []
    if not design.recipe.names:
        return design
    cells = [part for part in (sample.t, sample.s) if part is not None]
    for role in roles:
        if role == "outcome":
            both = [cells[0] * cells[1]] if len(cells) == 2 else []
            tests.append(Curvature(design, sample.y, cells + both, sample.rows))
        else:
            tests.append(Curvature(design, study.role(role)[1], [], sample.rows))
    bends = choose_bends(design, tests, sample.rows) if tests else []
    return bent_design(design, bends, study.weights) if bends else design


def _require_overlap(study: Study, nuisance: Nuisance, role: str) -> None:
    (coding, observed), model = study.role(role), nuisance.model(Key(role))
    chance = model.values.value
    edge = 0.99 if model.kind == "learner" else CERTAIN  # Learners are held within 1% and 99%.
    certain = np.where(observed == 1, chance, 1 - chance) >= edge
    minority = observed == (np.mean(observed) < 0.5)
    if model.kind != "known" and certain.mean() > 0.9 and certain[minority].mean() > 0.9:
        raise NotIdentifiedError(
            f"The covariates determine the {role} {coding.name!r} in {certain.sum():,} of "
            f"{count(len(certain))}, so nothing is identified. Remove those that define it."
        )
