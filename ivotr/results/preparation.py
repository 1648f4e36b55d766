"""From the user's arguments to an oriented study with its nuisance models specified."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ivotr.analysis.study import COVARIATES, RULE, Study, build_study
from ivotr.core.estimators import is_classifier, is_estimator
from ivotr.core.options import check_flag, check_integer, check_number
from ivotr.core.parallel import Runner
from ivotr.core.sample import Sample, shuffle_rows
from ivotr.errors import DataError, IvotrError, NotIdentifiedError, count, listing
from ivotr.formulas.design import Design, bent_design
from ivotr.nuisance.bending import Curvature, choose_bends
from ivotr.nuisance.fitting import Nuisance
from ivotr.nuisance.glm import check_family
from ivotr.nuisance.learners import PRESETS
from ivotr.nuisance.model import ROLES, Key, Spec
from ivotr.scores.values import CERTAIN, ZERO


@dataclass(frozen=True)
class Options:
    """The arguments that `evaluate`, `fit` and `bounds` share."""

    nuisance: Any
    treated: Any
    encouraged: Any
    weights: Any
    cluster: Any
    delta_floor: float
    folds: int
    seed: int
    runner: Runner
    adaptive: bool
    family: Any

    def __post_init__(self) -> None:
        check_flag("adaptive", self.adaptive)
        check_number("delta_floor", self.delta_floor, 0, 1)
        check_integer("folds", self.folds, 2)
        check_integer("seed", self.seed, 0)


def prepare(
    formula: str,
    data: Any,
    options: Options,
    rule_covariates: str | None = None,
    whole_factors: bool = False,
) -> tuple[Study, Nuisance]:
    formulas, estimators, known = _sorted_choices(options.nuisance)
    study = build_study(
        formula,
        data,
        side_formulas=formulas | ({} if rule_covariates is None else {RULE: rule_covariates}),
        known=known,
        treated=options.treated,
        encouraged=options.encouraged,
        weights=options.weights,
        cluster=options.cluster,
        whole_factors=whole_factors,
    )
    if not isinstance(options.nuisance, str):
        _refuse_unused(study, [*formulas, *estimators, *known])
    for key, estimator in estimators.items():
        _check_estimator(key, estimator, study.binary)
    if options.family is not None:
        if "outcome" in estimators:
            raise IvotrError("family= is for GLMs, but the outcome's model is a learner. Drop one.")
        check_family(options.family, study.y, study.outcome_name)
    if study.t is None or study.s is None or options.encouraged is not None:
        _require_orientation(study)
        return study, _nuisance(study, estimators, options)
    # Least squares nearly always has the right sign, which saves fitting the models twice.
    if _least_squares_first_stage(study) < 0:
        study = study.with_instrument_flipped()
    nuisance = _nuisance(study, estimators, options)
    if nuisance.sample.rows.mean(nuisance.untracked().scores().compliance().value) < -ZERO:
        study = study.with_instrument_flipped()
        nuisance = _nuisance(study, estimators, options)
    return study, nuisance


def check_folds(nuisance: Nuisance) -> None:
    rows = nuisance.sample.rows
    if rows.units < nuisance.folds:
        units = count(rows.units, "row" if rows.clusters is None else "cluster")
        raise DataError(f"folds={nuisance.folds} is more than the {units}. Use fewer folds.")


def _sorted_choices(nuisance: Any) -> tuple[dict[str, str], dict[str, Any], dict[str, Any]]:
    """Sort the `nuisance` argument into formulas, estimators and known values."""
    if isinstance(nuisance, str) and nuisance in PRESETS:
        return {}, dict.fromkeys(ROLES, nuisance), {}
    if nuisance is not None and not isinstance(nuisance, Mapping):
        raise IvotrError(
            f"nuisance must be {listing(PRESETS)} or a dict with keys among {listing(ROLES)}, not "
            f"{nuisance!r}."
        )
    formulas, estimators, known = {}, {}, {}
    for key, choice in (nuisance or {}).items():
        if key not in ROLES:
            raise IvotrError(f"nuisance has the unknown key {key!r}. Use {listing(ROLES)}.")
        if is_estimator(choice) or (isinstance(choice, str) and choice in PRESETS):
            estimators[key] = choice
        elif isinstance(choice, str):
            if "~" not in choice:
                raise IvotrError(
                    f"nuisance[{key!r}] is {choice!r}. Write a formula with a tilde, as in "
                    f"'~ {choice}'; a preset, {listing(PRESETS)}; or known values, as a Series."
                )
            formulas[key] = choice
        elif key in ("instrument", "delta") and (
            isinstance(choice, Real) or hasattr(choice, "__len__")
        ):
            known[key] = choice
        else:
            raise IvotrError(
                f"nuisance[{key!r}] must be a formula, a preset or a scikit-learn estimator, not "
                f"{type(choice).__name__}. Only 'instrument' and 'delta' can be known values."
            )
    return formulas, estimators, known


def _refuse_unused(study: Study, keys: list[str]) -> None:
    if study.s is None:
        unused, reason = {"instrument", "delta", "gamma"}, "the formula has no instrument"
    elif study.t is None:
        unused = {"treatment"} if "delta" in study.known else {"treatment", "delta", "gamma"}
        reason = "treatment was not recorded, and delta can then only be given as known values"
    else:
        return
    if refused := [key for key in keys if key in unused]:
        raise IvotrError(f"nuisance[{refused[0]!r}] cannot be used: {reason}. Leave it out.")


def _check_estimator(key: str, estimator: Any, binary: bool) -> None:
    if isinstance(estimator, str) or not is_classifier(estimator):
        return
    name = f"nuisance[{key!r}] is the classifier {type(estimator).__name__}"
    if key in ("delta", "gamma") or (key == "outcome" and not binary):
        raise IvotrError(f"{name}, but this model's target is continuous. Pass a regressor.")
    if not hasattr(estimator, "predict_proba"):
        raise IvotrError(f"{name}, which has no predict_proba. Pass one that gives probabilities.")


def _require_orientation(study: Study) -> None:
    if study.t is None and study.instrument is not None and study.instrument.arbitrary:
        raise DataError(
            f"With treatment not recorded, the data cannot show which level of "
            f"{study.instrument.name!r} encourages it. Pass encouraged= one of "
            f"{listing(study.instrument.labels)}."
        )


def _least_squares_first_stage(study: Study) -> float:
    assert study.s is not None and study.t is not None
    basis, weights = study.covariates.basis, study.weights / len(study.weights)
    return float((weights * study.t) @ (study.s - basis @ (basis.T @ (weights * study.s))))


def _nuisance(study: Study, estimators: dict[str, Any], options: Options) -> Nuisance:
    roles = [part for part in (study.y, study.t, study.s) if part is not None]
    bases = (design.basis for design in dict.fromkeys(study.designs.values()))
    rows = shuffle_rows(roles, bases, study.weights, study.clusters, options.seed)
    sample = Sample(study.y, study.t, study.s, study.binary, rows)
    specs = _specs(study, sample, estimators, options)
    nuisance = Nuisance(
        sample, specs, options.delta_floor, options.folds, options.seed, options.runner, study.index
    )
    if estimators:
        check_folds(nuisance)
    _require_overlap(study, nuisance)
    if study.t is not None and study.s is not None:
        for arm in (0, 1):
            nuisance.model(Key("treatment", None, arm))
    return nuisance


def _specs(
    study: Study, sample: Sample, estimators: dict[str, Any], options: Options
) -> dict[str, Spec]:
    given = {*study.designs, *estimators, *study.known}
    adapting = [role for role in ROLES if options.adaptive and role not in given]
    assigned = "treatment" if study.s is None else "instrument"
    bent = _bent(study, sample, [role for role in (assigned, "outcome") if role in adapting])
    specs = {
        COVARIATES: Spec(study.covariates.basis),
        "pooled": Spec(bent.basis, design=bent),
    }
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
            tests.append(Curvature(design, cells[-1], [], sample.rows))
    bends = choose_bends(design, tests, sample.rows) if tests else []
    return bent_design(design, bends, study.weights) if bends else design


def _require_overlap(study: Study, nuisance: Nuisance) -> None:
    role, coding = (
        ("treatment", study.treatment) if study.s is None else ("instrument", study.instrument)
    )
    assert coding is not None
    model = nuisance.model(Key(role))
    chance, observed = model.values.value, study.t if study.s is None else study.s
    edge = 0.99 if model.kind == "learner" else CERTAIN  # Learners are held within 1% and 99%.
    certain = np.where(observed == 1, chance, 1 - chance) >= edge
    minority = observed == (np.mean(observed) < 0.5)  # type: ignore[arg-type]
    if model.kind != "known" and certain.mean() > 0.9 and certain[minority].mean() > 0.9:
        raise NotIdentifiedError(
            f"The covariates determine the {role} {coding.name!r} in {certain.sum():,} of "
            f"{count(len(certain))}, so nothing is identified. Remove those that define it."
        )
