"""Fuzzy regression discontinuities with curved trends, and their truth at the cutoff.

There, x1 and x2 are standard normal, the effect is 0.5 + x1, and the untreated outcome has mean 0.
The effect also changes along the score, so the mean outcome bends at the cutoff.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

CURVES = {
    "a wave": lambda x: np.sin(3 * x) + x,
    "bending apart": lambda x: 2 * x + np.where(x < 0, 3 * x**2 + x**3, -4 * x**2 + 2 * x**3),
    "covariates shift": lambda x: np.exp(1.5 * x) - 1,
}
FEATURES = ("plain", "sharp", "one-sided", "dose", "binary", "weights", "clusters", "whole scores")
REGIME = "x1 > 0"


def compliance(x1, feature):
    return np.ones(len(x1)) if feature == "sharp" else 0.6 + 0.15 * np.tanh(x1)


def simulate(rng, n, curve="a wave", feature="plain"):
    """Give a frame, and the arguments that analyse it."""
    score = 2 * rng.beta(2, 2.6, n) - 1
    score = np.floor(40 * score) / 40 if feature == "whole scores" else score
    x1, x2, noise = rng.normal(size=(3, n))
    if curve == "covariates shift":
        x1, x2 = x1 + 1.5 * score + 3 * score**2, x2 * (1 + score / 2) - score
    hidden, home, weights = rng.choice([-1, 1], n), np.zeros(n, int), np.ones(n)
    if feature == "clusters":  # Each home's scores are alike, and so are its outcomes.
        home = (score + rng.normal(0, 0.2, n)).argsort().argsort() // 5
        noise = (noise + rng.normal(size=n)[home]) / 2**0.5
    if feature == "weights":  # Those with a high x1 are sampled three times as often.
        weights = np.where(x1 > 0, 1.0, 3.0)
    own = (feature not in ("sharp", "one-sided")) * (0.12 + 0.08 * hidden + 0.04 * score)
    a = 1 * (rng.random(n) < own + compliance(x1, feature) * (score >= 0))
    if feature == "dose":
        a = 2 * compliance(x1, feature) * (score >= 0) + hidden + score**2 + rng.normal(size=n)
    y = CURVES[curve](score) + 0.5 * (x1 + x2 + hidden) + a * (0.5 + x1 + score) + 0.7 * noise
    if feature == "binary":
        y = 1 * (
            rng.random(n)
            < 0.45
            + 0.2 * np.tanh(CURVES[curve](score))
            + 0.05 * hidden
            + a * (0.1 + 0.15 * np.tanh(x1))
        )
    data = pd.DataFrame(
        {"y": y, "a": a, "score": score, "x1": x1, "x2": x2, "w": weights, "home": home}
    )
    treatment = "Dose(a)" if feature == "dose" else "a"
    options = {"weights": {"weights": "w"}, "clusters": {"cluster": "home"}}.get(feature, {})
    return data[rng.random(n) * weights < 1], {
        "formula": f"y ~ x1 + x2 | {treatment} | Cutoff(score)",
        **options,
    }


def at_the_cutoff(feature="plain", n=20_000):
    """Give people at the cutoff, with their effects and their chances of complying."""
    x1 = norm.ppf((np.arange(n) + 0.5) / n)
    effect = 0.1 + 0.15 * np.tanh(x1) if feature == "binary" else 0.5 + x1
    x2 = np.random.default_rng(0).permutation(x1)
    return pd.DataFrame({"x1": x1, "x2": x2, "effect": effect, "moved": compliance(x1, feature)})


def truth(feature="plain"):
    people = at_the_cutoff(feature)
    gain = people["effect"][people.eval(REGIME)].sum() / len(people)
    found = {"late": np.average(people["effect"], weights=people["moved"])}
    found |= {"ate": people["effect"].mean(), "gain": gain}
    return found if feature == "dose" else found | {"value": gain + 0.45 * (feature == "binary")}


def figures(res, feature="plain"):
    found = {"late": res.late, "ate": res.ate, "gain": res.difference(REGIME, "none")}
    return found if feature == "dose" else found | {"value": res.value(REGIME)}
