"""Times, durations and events as people record them."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ivotr

FORMULA = "Surv(time, event) ~ 1 | a | z"


@pytest.fixture
def followed(rng):
    z = rng.integers(0, 2, 3000)
    event, end = rng.exponential(500, 3000), rng.uniform(100, 900, 3000)
    columns = {"time": np.minimum(event, end).round(), "event": 1 * (event <= end)}
    return pd.DataFrame({**columns, "a": z * (rng.random(3000) < 0.7), "z": z})


def test_a_far_date_counts_its_days(followed):
    days = np.append(2_932_896, 18_000 + np.arange(2999))  # The first is 9999-12-31.
    dated, counted = (
        ivotr.evaluate("time ~ day | a | z", followed.assign(day=each)).late
        for each in (days.astype("M8[D]").astype("M8[s]"), days)
    )
    assert dated.estimate == approx(counted.estimate)
