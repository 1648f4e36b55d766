"""One row that describes an analysis, as broom's ``glance`` gives."""

import pandas as pd

from ivotr.engine.analysis import Analysis
from ivotr.engine.headline import LEARNED
from ivotr.engine.results import Results
from ivotr.estimands.identification import Quantity


def sample_columns(analysis: Analysis) -> dict[str, object]:
    row: dict[str, object] = {
        "nobs": analysis.rows.size,
        "n_dropped": analysis.study.selection.tally(~analysis.study.kept),
        "target": analysis.estimand.target.name,
    }
    if analysis.study.assignment.unit_name == "cluster":
        row["n_clusters"] = analysis.study.assignment.count
    if strata := analysis.study.assignment.labels:
        row["n_strata"] = len(strata)
    if (window := analysis.study.window) is not None:
        row |= {"population": analysis.study.population, "bandwidth": window.bandwidths.main}
    return row


def glance(results: Results) -> pd.DataFrame:
    analysis, learned = results.analysis, results.backend.learned
    row = sample_columns(analysis)
    if analysis.has(Quantity.FIRST_STAGE):
        stage = analysis.first_stage
        row |= {"first_stage": stage.estimate, "first_stage_f": stage.f_statistic}
    if learned is None:
        return pd.DataFrame([row])
    record = learned.record
    row |= {"method": analysis.goal.method, "rule": record.kind, "share_treated": record.share}
    if learned.valued:
        if analysis.has(Quantity.LEVELS):
            value = results.headline.values[LEARNED]
            row |= {"value": value.estimate, "value_se": value.se}
        row["repeats"] = (learned.repeats or 0) if learned.uniform else learned.folds.repeats
    return pd.DataFrame([row | record.settings])
