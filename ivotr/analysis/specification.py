"""Say what each nuisance model is fitted on: the user's choice, or the adapted covariates."""

import numpy as np

from ivotr.analysis.options import Options
from ivotr.analysis.plan import COVARIATES
from ivotr.analysis.study import Study
from ivotr.core.arrays import Array
from ivotr.core.sample import Sample
from ivotr.core.strata import large_strata
from ivotr.formulas.design import Design, bent_design, extended_design
from ivotr.identification.base import Identification
from ivotr.nuisance.bending import Curvature, choose_bends
from ivotr.nuisance.model import ROLES, Spec


def specify(
    study: Study, sample: Sample, target: Identification, options: Options
) -> dict[str, Spec]:
    estimators, assigned = options.models[1], target.weighted_by
    given = {*study.designs, *estimators, *study.known}
    given |= set() if study.strata is None else {"instrument"}
    adapting = [role for role in ROLES if options.adaptive and role not in given]
    bent = _bent(study, sample, [role for role in (assigned, "outcome") if role in adapting])
    defaults = {"delta": study.covariates, assigned: bent, "outcome": bent, "gamma": bent}
    if adapting and study.strata is not None and len(large := large_strata(study.strata)):
        shared = dict.fromkeys(defaults.values())
        blocked = {each: _with_strata(each, study.strata, large, study.weights) for each in shared}
        defaults = {role: blocked[design] for role, design in defaults.items()}
    pooled = defaults["outcome"]
    specs = {COVARIATES: Spec(study.covariates.basis), "pooled": Spec(pooled.basis, design=pooled)}
    for role in ROLES:
        design = study.designs.get(role, study.covariates)
        if role in adapting:
            design = defaults.get(role, design)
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


def _with_strata(design: Design, strata: Array, large: Array, weights: Array) -> Design:
    names = [f"stratum[{number + 1}]" for number in large]
    return extended_design(design, np.equal.outer(large, strata).T, names, weights)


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
