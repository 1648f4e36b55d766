"""Print the figures, summaries, warnings and refusals of a wide spread of calls.

Run it before and after a change that should alter no result, and compare the two outputs.
"""

import hashlib
import warnings
from functools import partial

import designs
import matplotlib
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.genmod.families import Poisson

import ivotr

matplotlib.use("Agg")
FULL, BINARY = "y ~ x1 + x2 + g | a | z", "ok ~ x1 + x2 + x3 + x4 + g | a | z"
LEARNERS = dict.fromkeys(designs.KEYS, LinearRegression())
fit = partial(ivotr.fit, repeats=2, folds=3)
CALLS = [
    (ivotr.evaluate, FULL, {}),
    (ivotr.evaluate, "y ~ 1 | a | z", {"target": "compliers"}),
    (ivotr.evaluate, "k ~ x1 * g | a | z", {"family": Poisson(), "weights": "w"}),
    (ivotr.evaluate, "y ~ x1 | 0 | z", {}),
    (ivotr.evaluate, "ok ~ x1 | a | 0", {"cluster": "few"}),
    (ivotr.evaluate, "y ~ x1 | a | I(x4 > 0)", {"adaptive": False}),
    (ivotr.evaluate, FULL, {"encouraged": 0, "nuisance": {"instrument": 0.3, "delta": 0.5}}),
    (ivotr.evaluate, "y ~ x1 + I(2*x1) + holes | label | z", {"nuisance": {"gamma": "~ x2"}}),
    (fit, FULL, {}),
    (fit, FULL, {"adaptive": False, "weights": "w", "cluster": "home"}),
    (fit, BINARY, {"rule": "tree", "budget": 0.3}),
    (fit, BINARY, {"rule": "gaussian", "target": "compliers", "cost": 0.05, "maximize": False}),
    (fit, FULL, {"method": "iw", "rule": ivotr.Linear("hinge"), "rule_covariates": "~ x1 + x3"}),
    (fit, FULL, {"method": "owl", "rule": LogisticRegression()}),
    (fit, FULL, {"method": "rwl", "target": "compliers", "cost": 0.1}),
    (fit, FULL, {"nuisance": LEARNERS}),
    (fit, FULL, {"target": "compliers", "adaptive": False, "method": "iw", "cost": 0.2}),
    (fit, BINARY, {"method": "maximin", "omega": 0.5, "cost": 0.02}),
    (fit, BINARY, {"method": "minimax_regret", "rule": "tree"}),
    (fit, "y ~ x1 + g | a | 0", {"method": "rwl"}),
    (fit, "y ~ x1 | 0 | z", {"target": "compliers"}),
    (fit, "y ~ x1 | 0 | z", {"nuisance": {"delta": 0.55}, "cost": 0.1}),
    (fit, "y ~ x1 | 0 | z", {"nuisance": {"delta": 0.55}, "adaptive": False}),
    (fit, "y ~ x1 | 0 | z", {"nuisance": {"delta": 0.55}, "target": "compliers", "cost": 0.1}),
    (fit, "y ~ x1 | 0 | z", {}),
    (fit, "y ~ x1 | 0 | z", {"method": "owl"}),
    (fit, "y ~ x1 | a | 0", {}),
    (ivotr.fit, FULL, {"estimate_value": False}),
    (ivotr.bounds, BINARY, {}),
    (ivotr.bounds, "I(z * a) ~ x1 | I(x3 > 0.8 * z) | I(z > 0)", {}),
    (ivotr.bounds, "ok ~ x1 | 0 | z", {}),
    (ivotr.bounds, "ok ~ x1 | a | 0", {}),
]
ASKS = [
    *("summary()", "summary(0.9).as_latex()", "tidy()", "glance()", "ate", "late", "first_stage"),
    *("value('x1 > 0')", "value('all', 'iw')", "value()", "difference('x1 > 0', 'none')"),
    *("compare(['all', 'x2 < 0'], versus='none')", "assignment_value('x1 > 0')"),
    *("robust_set('all', 'none')", "robust_set('all')", "effect().head()", "effect_modifiers()"),
    *("scores.head()", "diagnostics()", "nuisance", "rule", "rule.tidy()", "stability()"),
    *("predict().sum()", "learning_scores.head()", "gain_curve([0.3])", "inequalities()"),
    *(f"plot('{kind}')" for kind in ("values", "effect", "diagnostics", "rule", "bounds")),
]


def people():
    rng = np.random.default_rng(0)
    data = designs.trial(rng, 700, lambda frame: 0.2 + 2 * frame["x1"])
    return data.assign(
        y=data["y"] + 3 * data["x2"] ** 2,
        ok=1 * (data["y"] > 1),
        k=rng.poisson(1 + data["a"]),
        g=rng.choice(["east", "north", "west"], 700),
        w=rng.integers(0, 4, 700),
        home=rng.integers(0, 90, 700),
        few=rng.integers(0, 12, 700),
        holes=data["x3"].where(data["x4"] < 0.9),
        label=data["a"].map({0: "aspirin", 1: "warfarin"}),
    )


def shown(value):
    if hasattr(value, "figure"):
        value.figure.canvas.draw()
        pixels = bytes(value.figure.canvas.buffer_rgba())
        matplotlib.pyplot.close("all")
        return hashlib.sha256(pixels).hexdigest()
    return repr(value)


def attempt(label, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
        except (AttributeError, TypeError):  # This kind of result has no such member.
            return None
        except ivotr.IvotrError as error:
            value = error
    print(label, shown(value), *(repr(each.message) for each in caught), sep="\n")
    return value


if __name__ == "__main__":
    pd.set_option("display.width", 200, "display.max_columns", 30, "display.precision", 8)
    data, results = people(), []
    for run, formula, options in CALLS:
        res = attempt(f"# {formula} {list(options)}", partial(run, formula, data, **options))
        results += [res] if isinstance(res, ivotr.Evaluation) else []
        for ask in [] if isinstance(res, Exception) else ASKS:
            attempt(ask, partial(eval, f"res.{ask}"))
    print(ivotr.side_by_side(results))
