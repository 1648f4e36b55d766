"""The libraries' own limits do not reach the user."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import expit
from statsmodels.genmod import families

import ivotr


def test_threads_leave_the_warning_filters_alone(people, rng):
    data, family = people.assign(k=rng.poisson(2, 600)), families.Poisson()
    ivotr.fit("k ~ x1 | a | z", data, family=family)  # Libraries add filters as they are imported.
    before = list(warnings.filters)
    ivotr.fit("k ~ x1 | a | z", data, family=family, n_jobs=2, repeats=3)
    assert warnings.filters == before
