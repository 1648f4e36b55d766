"""Check the columns that a rule reads beyond the formula's covariates."""

from collections.abc import Iterator

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.data.study import Study
from ivotr.design.groups import Within
from ivotr.errors import DataError

CLEAR_LINK_Z = 4.0  # Our choice. It is stricter than the usual 3, to make a false alarm very rare.

COST_MOVES_COMPLIANCE = NoteKind(
    "cost-moves-compliance",
    "Compliance differs by the cost {cost!r}, which the models do not "
    "adjust for, so the value of a rule that reads it is biased. If it is a price known "
    "beforehand, add it to the formula's covariates.",
)
ADDED_FOLLOWS_INSTRUMENT = NoteKind(
    "added-follows-instrument",
    "The models adjust for {columns:listing}, as the rule uses it, "
    "but it differs clearly across {assigner}. If it was measured after that, every figure is "
    "biased: leave it out. If before, add it to the formula's covariates.",
)


def check_cost(study: Study, name: str) -> Iterator[Note]:
    """Refuse what was spent, and find a price that the models would need to adjust for."""
    if (
        study.costs is None
        or name in study.covariates.matrix_spec.inputs
        or np.ptp(study.costs) == 0
    ):
        return
    within, role = _within(study, set()), "treatment" if study.s is None else "instrument"
    assigned, cost = within(_assigned(study)), within(study.costs / study.costs.std())
    if _linked(study, assigned * cost):
        raise DataError(
            f"The cost {name!r} differs clearly across {study.name_of(role)!r}, so it seems to be "
            "what was spent, and not a price known beforehand. Subtract it in the outcome instead. "
            f"If it is a price that the {role} follows, make it a covariate."
        )
    if study.s is not None and study.t is not None:
        treatment_residual = within(study.t)
        treatment_residual -= (
            assigned
            * (study.weights @ (assigned * treatment_residual))
            / (study.weights @ assigned**2)
        )
        if _linked(study, assigned * cost * treatment_residual):
            yield COST_MOVES_COMPLIANCE(cost=name)


def check_added(study: Study) -> Iterator[Note]:
    """Find a rule's own covariate that the instrument seems to move."""
    if study.s is None:
        return
    matrix = study.covariates
    named = {name for term in study.plan.added for each in term for name in each.names()[0]}
    if not (added := named & set(matrix.matrix_spec.inputs)):
        return
    within = _within(study, added)
    assigned = within(_assigned(study))
    for source, column in zip(matrix.matrix_spec.sources, matrix.own.T):
        if source & added and _linked(study, assigned * within(column / column.std())):
            yield ADDED_FOLLOWS_INSTRUMENT(columns=sorted(source & added))
            return


def _within(study: Study, left_out: set[str]) -> Within:
    matrix = study.covariates
    x = (matrix.own - matrix.centre)[
        :, [not each & left_out for each in matrix.matrix_spec.sources]
    ]
    basis = np.column_stack([np.ones(len(x)), x / x.std(axis=0)])
    basis = basis if study.window is None else np.hstack([basis, study.window.trends])
    return Within.of(basis, study.weights, study.assignment.of_kept(study.assignment.strata))


def _assigned(study: Study) -> Array:
    if study.instruments is not None:
        return study.instruments.plain[: len(study.y)]
    return study.role("treatment" if study.s is None else "instrument")[1]


def _linked(study: Study, products: Array) -> bool:
    parts, assignment = study.weights * products, study.assignment
    error = np.linalg.norm(assignment.by_unit(assignment.padded(parts)))
    return bool(abs(parts.sum()) > CLEAR_LINK_Z * error + 1e-9 * len(products))
