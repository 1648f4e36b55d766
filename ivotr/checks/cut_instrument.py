"""Find a regression discontinuity that was written as if its instrument were random."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array, take_rows
from ivotr.core.notes import Note, NoteKind, Rank
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.estimands.identification import Quantity

CLEAR_TREND = 0.001  # Our choice. A p-value, for each of two responses and many columns.
FIRST_LOOK = 200  # Rows. So many rule out nearly every column that is not cut.

CUT_WITH_A_TREND = NoteKind(
    "instrument-is-a-cutoff",
    "The instrument {assigner} is a cut in {running}, and {response} clearly trends in that on "
    "both sides. The figures credit the trend to the treatment, and may be badly biased. For the "
    "effect at the cut, write Cutoff({running:written}, at={at:.10g}) as the instrument.",
    rank=Rank.REFUTATION,
)


def notes(analysis: Analysis) -> Iterator[Note]:
    study = analysis.study
    if not all(map(analysis.has, (Quantity.ASSIGNMENT, Quantity.RANDOMISED))):
        return
    responses = {"outcome": study.y, "treatment": study.t}
    for name, values, at in _cut_columns(study):
        for role, response in responses.items():
            if response is not None and _trends(analysis, values, response):
                yield CUT_WITH_A_TREND(running=name, response=study.name_of(role), at=at)
                return


def _cut_columns(study: Study) -> Iterator[tuple[str, Array, float]]:
    """Give each column of numbers that is higher in all of one arm, and a cut between the arms.

    The instrument may have been made from it beforehand, so every column of the table is tried, but
    for those that count the rows. They would be such a column in any sorted file.
    """
    frame, arm, kept = (
        study.table.as_given(),
        study.role("instrument")[1] == 1,
        np.flatnonzero(study.kept),
    )
    few = np.unique(np.linspace(0, len(kept) - 1, FIRST_LOOK).astype(int))
    for place, (name, dtype) in enumerate(zip(study.table.names, frame.dtypes)):
        numeric = pd.api.types.is_float_dtype(dtype) or pd.api.types.is_integer_dtype(dtype)
        if not numeric or study.role_columns.get(name, "instrument") != "instrument":
            continue
        column = frame.iloc[:, place]
        if _cut(column.iloc[kept[few]].to_numpy(float, na_value=np.nan), arm[few]) is None:
            continue
        values = column.iloc[kept].to_numpy(float, na_value=np.nan)
        counts_rows = (values % 1 == 0).all() and (np.diff(values) > 0).all()
        named = name in study.plan.uses["instrument"]
        if (at := _cut(values, arm)) is not None and (named or not counts_rows):
            yield name, values, at


def _cut(values: Array, arm: Array) -> float | None:
    """Give a short number between the arms' `values`, if they are apart and vary in each."""
    if not np.isfinite(values).all():
        return None
    if arm.all() or not arm.any():
        return 0.0  # These rows cannot tell.
    low, high = sorted((values[arm], values[~arm]), key=np.mean)
    if not (below := low.max()) < (above := high.min()) or np.ptp(low) * np.ptp(high) == 0:
        return None
    rounded = (round(float(below + above) / 2, digits) for digits in range(-9, 16))
    return next((each for each in rounded if below < each <= above), float(above)) + 0.0


def _trends(analysis: Analysis, running: Array, response: Array) -> bool:
    """Say whether in each arm the `response` follows a parabola in the `running` column's ranks.

    That is a robust score test given the covariates and any strata, at p < 0.001.
    """
    from scipy.special import chdtrc

    tested, study = analysis.rows.ample(), analysis.study
    rows, basis = analysis.rows.take(tested), take_rows(study.covariates.basis, tested)
    rank = pd.Series(running[tested]).rank(pct=True).to_numpy()
    centring = study.assignment.centring(tested)
    for arm in (0, 1):
        weights = rows.weights * ((study.s == arm) & study.complete)[tested]
        if not weights.any():
            return False
        within = replace(centring, weights=weights).within(basis)
        *x, y = within(np.array([rank, rank**2, response[tested]]))
        if min(weights @ x[0] ** 2, weights @ y**2 / (np.ptp(response) or 1.0) ** 2) < 1e-12:
            return False
        parts = rows.by_unit((np.array(x) * weights * y).T)
        score = parts.sum(axis=0)
        if chdtrc(2, score @ np.linalg.pinv(parts.T @ parts, 1e-10, True) @ score) > CLEAR_TREND:
            return False
    return True
