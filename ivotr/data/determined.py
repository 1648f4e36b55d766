"""Explain why the covariates determine the instrument, or the treatment if there is none."""

import numpy as np

from ivotr.core.arrays import Array
from ivotr.data.study import Study
from ivotr.design.groups import Within
from ivotr.errors import NotIdentifiedError, count, listing

UNEXPLAINED = 0.1  # Of the variance. The refusal itself allows a tenth of the rows to differ.


def determined_by_covariates(study: Study, role: str, rows: int) -> NotIdentifiedError:
    stratified, assigned = study.assignment.strata is not None, study.role(role)[1]
    if restating := _restating_columns(study, assigned):
        remedy = (
            f"It follows from {listing(restating)}. If that only restates it, remove that one. If "
            "it may affect the outcome, as a site or a date can, leaving it out gives a wrong "
            "answer."
        )
    elif (running := _running_variable(study, assigned)) is not None:
        remedy = (
            f"It is a cut in {running!r}: a regression discontinuity. Write Cutoff({running}, "
            f"at=...) as the instrument. Only leaving {running!r} out gives a wrong answer."
        )
    elif stratified:
        remedy = (
            "No one covariate restates it. In a panel where it switches on once, at a random time, "
            "pass the strata as cluster= alone. Differences in differences are not offered."
        )
    else:
        remedy = (
            "If one of them only restates it, remove that one. Leaving out any other would "
            "confound it."
        )
    given = "The strata and covariates" if stratified else "The covariates"
    return NotIdentifiedError(
        f"{given} determine the {role} {study.name_of(role)!r} in {rows:,} of "
        f"{count(len(study.y))}, so nothing is identified. {remedy}"
    )


def _restating_columns(study: Study, assigned: Array) -> list[str]:
    """Name the columns of one term that by itself gives the arm, within any strata.

    Either it is linear in the arm, or it is constant in one arm and beyond that in the other, as
    is the size of an offer.
    """
    matrix, strata = study.covariates, study.assignment.of_kept(study.assignment.strata)
    constant = np.ones((len(assigned), 1))
    total = study.weights @ Within.of(constant, study.weights, strata)(assigned) ** 2
    for source in dict.fromkeys(matrix.matrix_spec.sources):
        x = matrix.own[:, [each == source for each in matrix.matrix_spec.sources]]
        basis = np.hstack([constant, (x - x.mean(axis=0)) / x.std(axis=0)])
        left = study.weights @ Within.of(basis, study.weights, strata)(assigned) ** 2
        arms = [x[assigned == arm, 0] for arm in (0, 1)]
        if left < UNEXPLAINED * total or (_are_apart(arms) and min(map(np.ptp, arms)) == 0):
            return sorted(source)
    return []


def _running_variable(study: Study, assigned: Array) -> str | None:
    """Name a covariate with many values, all of which are higher in one arm than in the other."""
    for name, column in zip(study.covariates.names, study.covariates.values.T):
        if _are_apart([column[assigned == arm] for arm in (0, 1)]) and len(np.unique(column)) > 2:
            return name
    return None


def _are_apart(arms: list[Array]) -> bool:
    low, high = sorted(arms, key=np.mean)
    return bool(low.max() < high.min())
