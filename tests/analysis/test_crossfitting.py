from dataclasses import replace

import numpy as np
import pytest
from designs import trial
from pytest import approx
from sklearn.tree import DecisionTreeClassifier

import ivotr
from ivotr.analysis.task import with_features


def test_a_rule_that_memorises_noise_gains_nothing(rng):
    data = trial(rng, 2000, lambda frame: 0.0)
    res = ivotr.fit("y ~ x1 + x2 | a | z", data, rule=DecisionTreeClassifier(), repeats=3)
    gain = res.difference(res, "none")
    assert np.mean(res.scores["effect"] * res.predict()) > 10 * gain.se
    assert gain.estimate == approx(0, abs=2.5 * gain.se)


@pytest.mark.parametrize("rule", ["linear", "gaussian", "tree"])
def test_no_outcome_informs_the_rule_that_decides_its_row(people, rule):
    res = ivotr.fit("y ~ x1 + x2 | a | z", people, rule=rule)
    task = with_features(res._learned.crossfit.task, res._analysis.study)
    sample, held_out = task.nuisance.sample, task.fold_of(2) == 0
    spoiled = replace(sample, y=np.where(held_out, 50 * people["x2"] * people["a"], sample.y))
    other = replace(task, nuisance=replace(task.nuisance, sample=spoiled))
    for fold, same in ((0, True), (1, False)):
        first, second = (each.decide_without((2, fold))[0] for each in (task, other))
        assert np.array_equal(first, second) == same


def test_the_error_allows_for_the_learning_when_there_is_nothing_to_learn(rng):
    gains = []
    for _ in range(40):
        res = ivotr.fit("y ~ x1 | a | z", trial(rng, 300, lambda frame: 0.0), folds=3)
        gains.append(res.difference(res, "none"))
    assert np.mean([gain.ci_low <= 0 <= gain.ci_high for gain in gains]) >= 0.9


def test_the_gain_curve_follows_the_true_one(rng):
    res = ivotr.fit("y ~ x1 + x2 | a | z", trial(rng, 20_000, lambda frame: 2 * frame["x1"]))
    curve = res.gain_curve()
    truth = 2 * curve["share"] * (1 - curve["share"])
    assert (abs(curve["estimate"] - truth) <= 3 * curve["std_error"]).all()
    assert curve["estimate"].iloc[[0, -1]].tolist() == approx([0, res.ate.estimate])
    assert curve["random"].to_numpy() == approx(curve["share"] * res.ate.estimate)


@pytest.mark.parametrize("rule", ["linear", "tree"])
def test_the_gain_curve_ranks_by_effect_when_everyone_gains_and_noise_varies(rng, rule):
    data = trial(rng, 20_000, lambda frame: 4 + 2 * frame["x1"])
    data["y"] += 12 * (data["x1"] > 0) * rng.normal(size=20_000)
    point = ivotr.fit("y ~ x1 | a | z", data, rule=rule).gain_curve([0.5]).iloc[0]
    assert point["estimate"] == approx(2.5, abs=2.5 * point["std_error"])
    assert point["estimate"] > point["random"]
