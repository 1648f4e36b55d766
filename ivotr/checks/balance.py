"""Check that weighting by the propensity score leaves the arms' covariates alike."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.notes import Note, NoteKind
from ivotr.engine.analysis import Analysis
from ivotr.engine.propensity import assigned, inverse_propensity
from ivotr.engine.results import Results
from ivotr.estimands.identification import Quantity

LARGEST_IMBALANCE = 0.1  # The usual limit on a standardised difference (Austin 2009).

IMBALANCE = NoteKind(
    "imbalance",
    "After weighting, {term} still differs by {gap:.2f} standard deviations "
    "across {assigner}, so its model may be wrong and the figures biased. Try "
    "nuisance={{'{role}': 'boosting'}}, or a formula with more terms.",
)


def notes(analysis: Analysis) -> Iterator[Note]:
    if analysis.has(Quantity.TWO_ARMS):
        gaps = balance_table(analysis).set_index("term")["weighted_difference"].abs()
        if gaps.max() > LARGEST_IMBALANCE and gaps.max() > tolerable_imbalance(analysis):
            yield IMBALANCE(term=gaps.idxmax(), gap=gaps.max())


def rows(results: Results) -> CheckRows:
    analysis = results.analysis
    table = balance_table(analysis).set_index("term").abs()
    if table.empty:
        yield Inapplicable("Balance", "the formula has no covariates")
        return
    before, after = table["difference"], table["weighted_difference"].max()
    yield Row(
        "Balance",
        round(after, 6),
        "the largest standardised difference after adjustment; before it, "
        f"{before.max():.2f} in {before.idxmax()}",
        f"The model of {analysis.study.name_of('instrument')} may be wrong.",
        fails=bool(after > tolerable_imbalance(analysis)),
    )


def balance_table(analysis: Analysis) -> pd.DataFrame:
    """Give each covariate's ``(mean in arm 1 - mean in arm 0) / sd``, before and after weighting.

    The weights are inverse propensity scores (Austin and Stuart 2015), and sd is that of all rows.
    For an instrument that is not binary, it is twice the covariate's correlation with the index.
    """
    _, values, chance = assigned(analysis)
    matrix, weights = analysis.study.covariates, analysis.rows.weights
    spread = np.linalg.norm(np.linalg.inv(matrix.rotation), axis=0)
    table = {"term": list(matrix.matrix_spec.names)}
    if (several := analysis.study.instruments) is not None:
        # Twice a correlation is about the standardised difference between two equal arms.
        for name, index in (
            ("difference", several.plain[: len(values)]),
            ("weighted_difference", values - chance),
        ):
            index = index - analysis.rows.mean(index)
            size = len(index) * np.sqrt(analysis.rows.mean(index**2))
            table[name] = 2 * (weights * index) @ matrix.values / (size * spread)
        return pd.DataFrame(table)
    contrasts = np.array([weights, inverse_propensity(analysis)])
    contrasts[1] *= weights
    for mass in contrasts:
        on = mass @ values
        mass *= np.where(values == 1, 1 / on, -1 / (mass.sum() - on))
    table["difference"], table["weighted_difference"] = contrasts @ matrix.values / spread
    return pd.DataFrame(table)


def tolerable_imbalance(analysis: Analysis) -> float:
    """Give the larger of 0.1 and three of a difference's errors, ``2 sqrt(sum u**2) / sum u`` for
    weights u.
    """
    weights = inverse_propensity(analysis) if analysis.has(Quantity.TWO_ARMS) else 1.0
    mass = analysis.rows.by_unit(analysis.rows.weights * weights)
    noise = 2 * np.linalg.norm(mass) / mass.sum()  # A difference's standard error, roughly.
    return float(max(LARGEST_IMBALANCE, 3 * noise))
