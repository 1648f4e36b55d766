"""The tables of ``diagnostics()``."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from ivotr.checks.agreement import Agreement, agreement
from ivotr.checks.balance import balance_table
from ivotr.checks.cutoff import covariate_jumps, window_table
from ivotr.checks.delta import delta_table
from ivotr.checks.influence import influence_table
from ivotr.checks.means import range_table
from ivotr.checks.overlap import overlap_table
from ivotr.engine.results import Results
from ivotr.estimands.identification import Quantity
from ivotr.report.tables import tidy_estimates


def diagnostic_tables(results: Results) -> dict[str, pd.DataFrame]:
    analysis, backend, values = results.analysis, results.backend, results.headline.gross
    if (window := analysis.study.window) is not None:
        found = {"window": window_table(analysis, window)}
    elif (several := analysis.study.instruments) is None:
        found = {"overlap": overlap_table(analysis)}
    else:
        row = {"instruments": several.count, "f_statistic": backend.first_stage.f_statistic}
        test = backend.once(agreement) or Agreement(np.nan, 0, np.nan)
        found = {"instruments": pd.DataFrame([row | asdict(test)])}
    if window is None:
        found["balance"] = balance_table(analysis)
    else:
        found["jumps"] = tidy_estimates(covariate_jumps(analysis))
    found["influence"] = influence_table(analysis, values)
    if (span := backend.delta_span()) is not None:
        found["delta"] = delta_table(analysis, *span)
    if analysis.study.binary and analysis.has(Quantity.LEVELS):
        found["range"] = range_table(values)
    return found
