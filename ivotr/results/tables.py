"""Data frames of estimates, with broom's column names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.inference.estimate import Estimate, normal_quantile, two_sided_p, z_statistic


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
    statistics = list(map(z_statistic, estimates, errors))
    table.insert(3, "statistic", statistics)
    table.insert(4, "p_value", list(map(two_sided_p, statistics)))
    return table


def tidy_estimates(estimates: Mapping[str, Estimate], level: float = 0.95) -> pd.DataFrame:
    values = np.array([(each.estimate, each.se) for each in estimates.values()]).reshape(-1, 2)
    return tidy_frame(estimates, values[:, 0], values[:, 1], level)


def linear_errors(x: Array, covariance: Array) -> Array:
    """Give the standard error of each row of `x` times the coefficients."""
    return np.sqrt(np.maximum(((x @ covariance) * x).sum(axis=1), 0.0))
