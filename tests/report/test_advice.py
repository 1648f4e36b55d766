"""Doing what a message says runs, and gives a right answer."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ivotr


def test_a_discontinuity_is_refused_as_one(rng):
    score = rng.uniform(-1, 1, 3000)
    data = {
        "score": score,
        "z": score > 0,
        "a": rng.random(3000) < 0.2 + 0.6 * (score > 0),
        "y": score,
    }
    with pytest.raises(
        ivotr.NotIdentifiedError, match="cut in 'score': a regression discontinuity"
    ):
        ivotr.evaluate("y ~ score | a | z", data)
