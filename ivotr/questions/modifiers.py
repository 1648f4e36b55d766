"""The best linear projection of the effect on some terms (Semenova and Chernozhukov 2021)."""

from collections.abc import Iterable

import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.numbers import number_format, p_value, write
from ivotr.core.thresholds import FEW_ROWS
from ivotr.engine.results import Results
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.inference.sandwich import linear_errors
from ivotr.report import cells, context
from ivotr.report.answers import Answer, document, effect_name, estimate_header
from ivotr.report.document import Table
from ivotr.report.tables import tidy_frame

MOST_MODIFIERS = 5  # In a summary.


def modifier_frame(
    matrix: ModelMatrix, fitted: tuple[Array, Array], df: float, level: float = 0.95
) -> pd.DataFrame:
    """Put coefficients b, with the covariance V, in the covariates' units A: ``A b``, and ``A V
    A'``.
    """
    coef, covariance = fitted
    errors = linear_errors(matrix.to_units, covariance)
    return tidy_frame(
        ["Intercept", *matrix.matrix_spec.names], matrix.to_units @ coef, errors, df, level
    )


def modifiers_table(results: Results, table: pd.DataFrame, level: float) -> Answer:
    analysis = results.analysis
    rows = []
    for term, estimate, error, _, p, low, high in table.to_numpy():
        spec = number_format([error], [estimate])
        rows.append(
            [
                term,
                write(estimate, spec),
                write(error, spec),
                cells.interval(low, high, spec),
                p_value(p),
            ]
        )
    lines = [
        "This is the effect's best linear fit, whatever its true shape.",
        context.assumptions(analysis, levels=False),
    ]
    header = [*estimate_header("Term", level), "Pr(>|z|)"]
    return table, document(
        results, f"Modifiers of the effect {effect_name(analysis)}", Table(header, rows), lines
    )


def modifiers_in_summary(
    modifiers: pd.DataFrame, apart_by: Iterable[int], size: int, where: str
) -> Table:
    """Tabulate the modifiers, or the clearest of many. Each sets some of `size` rows apart."""
    modifiers = modifiers.assign(rows=[size, *apart_by])
    heading, count = f"Effect modifiers{where}", len(modifiers) - 1
    if count > MOST_MODIFIERS:
        # A term that rests on a few rows can have a large z by luck, so it does not lead.
        chi_square = modifiers["statistic"].abs().round(6).where(modifiers["rows"] >= FEW_ROWS, -1)
        modifiers = modifiers.loc[chi_square.iloc[1:].nlargest(MOST_MODIFIERS).index]
        heading += f", top {MOST_MODIFIERS} of {count:,}"
    rows = []
    for term, estimate, error, z, p, _, _, apart in modifiers.to_numpy():
        spec = number_format([error], [estimate])
        name = term if apart >= min(FEW_ROWS, size) else f"{term} (n={apart})"
        rows.append([name, write(estimate, spec), write(error, spec), write(z, ".2f"), p_value(p)])
    return Table([heading, "Estimate", "Std. Error", "z value", "Pr(>|z|)"], rows)
