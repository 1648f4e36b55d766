"""Check that a column of costs is a price, and not what was spent."""

import numpy as np

from ivotr.design.groups import Within, totals
from ivotr.errors import DataError
from ivotr.intake.study import Study

CLEAR_Z = 4.0


def refuse_spending(study: Study, name: str) -> None:
    """A cost joins the covariates. One that the instrument moves was measured after treatment."""
    unasked = any(variable.text == name for term in study.plan.added for variable in term)
    if study.costs is None or study.s is None or not unasked:
        return
    matrix, assignment = study.covariates, study.assignment
    others = [name not in source for source in matrix.recipe.sources]
    x = (matrix.own - matrix.centre)[:, others]
    basis = np.column_stack([np.ones(len(x)), x / x.std(axis=0)])
    within = Within.of(basis, study.weights, assignment.of_kept(assignment.strata))
    instrument = study.s if study.instruments is None else study.instruments.plain[: len(x)]
    parts = study.weights * within(instrument) * within(study.costs)
    parts = totals(assignment.of_kept(assignment.clusters), parts)
    if (
        np.ptp(study.costs) > 0
        and abs(parts.sum()) > CLEAR_Z * np.linalg.norm(parts) + 1e-9 * np.abs(study.costs).max()
    ):
        raise DataError(
            f"The cost {name!r} differs clearly across {study.name_of('instrument')!r}, so it "
            "seems to be what was spent, and not a price known beforehand. Subtract it in the "
            "outcome instead. If it is a price that the instrument follows, make it a covariate."
        )
