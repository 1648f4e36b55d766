"""Studies of anchored means, and of confounding that is not additive."""

import warnings

import designs
import numpy as np
import pandas as pd
from designs import FIVE, grid, judged

import ivotr
from ivotr.simulation import paper_scenario


def warned(words, formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ivotr.evaluate(formula, data, **options)
    return res, any(words in str(each.message) for each in caught)


def anchored(rng, design):
    if design == "one-sided":
        res = ivotr.evaluate("y ~ x | a | z", designs.selection(rng, 2000))
        truths = {"none": 0.0, "all": 1.0}
    else:
        data, within = paper_scenario(int(design[9]), 2000, seed=rng), "x1" in design
        data = data.query("x1 > 0") if within else data
        res = ivotr.evaluate(f"y ~ {FIVE} | a | z", data, means="anchored")
        middle, half = (0.75, -0.1) if within else (0.5, 0.2)
        truths = {"none": middle - half, "all": middle + half}
    return [judged(res.value(regime), truth, regime=regime) for regime, truth in truths.items()]


def means_differ(rng, design):
    """Both kinds of mean are right."""
    if design == "clusters":
        data, options = designs.villages(rng), {"cluster": "village"}
    else:
        data = designs.trial(rng, 2000, lambda f: 1 + f["x1"]).drop(columns="effect")
        data, options = data.assign(y=data["y"] > 1) if design == "binary" else data, {}
    return {"warned": warned("two kinds of mean", "y ~ . | a | z", data, **options)[1]}


def not_additive(rng, shape):
    res, alarm = warned("pattern", "y ~ . | a | z", designs.not_additive(rng, 4000, shape))
    ate, late = (judged(each, 0.5) for each in (res.ate, res.late))
    return {
        "ate bias": ate["error"],
        "ate covered": ate["covered"],
        "late covered": late["covered"],
        "warned": alarm,
    }


def additive(rng):
    return not_additive(rng, "none")


def small_modifiers(rng):
    x, (u, z) = rng.normal(size=(2000, 20)), rng.integers(0, 2, (2, 2000))
    lean = x.sum(axis=1) / 20**0.5
    a = rng.random(2000) < 0.03 + 0.15 * u + z * (0.4 + 0.3 * np.tanh(lean))
    y = x[:, 0] - u + a * (0.5 + lean) + rng.normal(size=2000)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, a=a, z=z)
    return judged(ivotr.evaluate("y ~ . | a | z", data).ate, 0.5)


STUDIES = {
    anchored: (grid(design=("one-sided", "scenario 1", "scenario 2", "scenario 2, x1 > 0")), 1000),
    means_differ: (grid(design=("continuous", "binary", "clusters")), 1000),
    not_additive: (grid(shape=[*designs.CONFOUNDERS][1:]), 200),
    additive: ([{}], 1000),
    small_modifiers: ([{}], 500),
}
