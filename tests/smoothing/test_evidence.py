"""The shrinkage of terms, against the exact posterior and its limits."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import ivotr
from ivotr.design.rows import Fold
from ivotr.smoothing.evidence import Evidence, weigh_terms
from ivotr.smoothing.features import make_features
from ivotr.smoothing.smoother import Smoother


def weighed(z, owner=None, information=None):
    information = np.eye(len(z)) if information is None else information
    owner = np.arange(len(z)) if owner is None else owner
    return weigh_terms(Evidence(information, information @ z, np.ones(len(z)), owner))


def test_it_is_near_the_best_single_prior_whether_few_or_many_terms_matter(rng):
    for matter, size, oracle in ((2, 6.0, 3.0), (40, 2.0, 32.0), (0, 0.0, 0.0)):
        errors = []
        for _ in range(100):
            truth = size * rng.normal(size=40) * (np.arange(40) < matter)
            errors.append(((weighed(truth + rng.normal(size=40)).coef - truth) ** 2).sum())
        assert np.mean(errors) < oracle + 5  # No shrinkage has 40.


def test_the_penalty_of_a_real_term_stays_bounded_as_rows_grow():
    penalties = [
        weighed(np.array([1.0, 0, 0]), information=n * np.eye(3)).penalty for n in (1e2, 1e4, 1e6)
    ]
    assert all(penalty[0] < 5 for penalty in penalties)
    assert penalties[-1][1] > 1e5


@pytest.mark.exact
def test_neither_the_order_of_terms_nor_a_terms_coding_matters(rng):
    x, owner = rng.normal(size=(50, 6)), np.array([0, 0, 0, 1, 2, 3])
    z, information = rng.normal(size=6) / 3, x.T @ x
    recode = np.eye(6)[:, [0, 1, 2, 5, 3, 4]]
    recode[:3, :3] = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    other = weighed(recode.T @ z, owner, recode.T @ information @ recode)
    assert recode @ other.coef == approx(weighed(z, owner, information).coef)


@pytest.mark.exact
def test_a_fit_from_sums_less_a_fold_is_the_fit_on_the_other_rows(people):
    analysis = ivotr.evaluate("y ~ x1 + x2 + region | a | z", people, weights="w")._backend.analysis
    matrix, rows, y = analysis.study.covariates, analysis.rows, analysis.study.y
    features = make_features(matrix.basis, matrix.terms, rows)
    smoother, others = Smoother(features, rows), np.arange(150, 600)
    alone = Smoother(
        features.take(others), replace(rows.take(others), weights=rows.weights[others])
    )
    target = smoother.target(y)
    expected = alone.fit(replace(alone.target(y[others]), noise=target.noise)).coef
    assert smoother.without(Fold(np.arange(150)), [target]).fit(target).coef == approx(expected)
