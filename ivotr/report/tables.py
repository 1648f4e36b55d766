"""Data frames of estimates, with broom's column names."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ivotr.analysis.headline import LEARNED
from ivotr.analysis.learned import Learned
from ivotr.analysis.overview import Overview
from ivotr.core.arrays import Array
from ivotr.formulas.model_matrix import ModelMatrix
from ivotr.identification.base import Figure
from ivotr.inference.estimate import Estimate, normal_quantile, two_sided_p, z_statistic
from ivotr.inference.sandwich import linear_errors
from ivotr.report.sentences import give_warnings

SHARES = np.linspace(0, 1, 21).tolist()


def interval_columns(estimates: Array, errors: Array, level: float = 0.95) -> dict[str, Array]:
    margins = normal_quantile(level) * errors
    return {
        "estimate": estimates,
        "std_error": errors,
        "conf_low": estimates - margins,
        "conf_high": estimates + margins,
    }


def tidy_frame(
    terms: Iterable[str], estimates: Array, errors: Array, level: float = 0.95
) -> pd.DataFrame:
    table = pd.DataFrame({"term": list(terms), **interval_columns(estimates, errors, level)})
    statistics = np.array(list(map(z_statistic, estimates, errors)))
    table.insert(3, "statistic", statistics)
    table.insert(4, "p_value", np.array(list(map(two_sided_p, statistics))))
    return table


def tidy_estimates(estimates: Mapping[str, Estimate], level: float = 0.95) -> pd.DataFrame:
    values = np.array([(each.estimate, each.se) for each in estimates.values()]).reshape(-1, 2)
    return tidy_frame(estimates, values[:, 0], values[:, 1], level)


def modifiers(
    matrix: ModelMatrix, fitted: tuple[Array, Array], level: float = 0.95
) -> pd.DataFrame:
    coef, covariance = fitted
    errors = linear_errors(matrix.to_units, covariance)
    return tidy_frame(["Intercept", *matrix.recipe.names], matrix.to_units @ coef, errors, level)


def gain_curve(learned: Learned, shares: list[float], level: float = 0.95) -> pd.DataFrame:
    analysis = learned.analysis
    analysis.target.require("The gain from treating", Figure.DIFFERENCES)
    gains, found = learned.gains(shares)
    give_warnings(found, analysis)
    estimates, errors = np.array([(gain.estimate, gain.se) for gain in gains]).reshape(-1, 2).T
    random = (
        np.array(shares) * analysis.average_effect(analysis.target.compliers, net=True).estimate
    )
    return pd.DataFrame(
        {"share": shares, **interval_columns(estimates, errors, level), "random": random}
    )


def glance(overview: Overview) -> pd.DataFrame:
    analysis, learned = overview.analysis, overview.learned
    row: dict[str, object] = {
        "nobs": len(analysis.rows),
        "n_dropped": len(analysis.study.table) - len(analysis.rows),
        "target": "compliers" if analysis.target.compliers else "population",
    }
    if analysis.rows.clusters is not None:
        row["n_clusters"] = analysis.rows.units
    if analysis.study.strata is not None:
        row["n_strata"] = int(analysis.study.strata.max()) + 1
    if analysis.has(Figure.FIRST_STAGE):
        stage = analysis.first_stage
        row |= {"first_stage": stage.estimate, "first_stage_f": stage.f_statistic}
    if learned is None:
        return pd.DataFrame([row])
    record = learned.record
    row |= {"method": analysis.goal.method, "rule": record.kind, "share_treated": record.share}
    if learned.crossfit is not None:
        if analysis.has(Figure.LEVELS):
            value = overview.headline.values[LEARNED]
            row |= {"value": value.estimate, "value_se": value.se}
        row["repeats"] = learned.crossfit.repeats
    return pd.DataFrame([row | record.settings])
