"""The simulator of `mixes`, for three or four arms. It is as harsh, and has a known truth.

People choose an arm by a hidden trait, unless the instrument moves them. Where they are "drawn" out
of those choices, that trait also sets who follows it, and its first level moves nobody.
"""

import numpy as np
import pandas as pd
from scipy.special import softmax

from generators import mixes

FEATURES = {
    "arms": ("three", "four"),
    "instrument": ("coin", "covariate", "spare level", "numbers", "none"),
    "choices": ("crossing", "drawn", "one-sided"),
    "strata": ("none", "small", "middling", "large"),
    **{name: mixes.FEATURES[name] for name in ("clusters", "weights", "loss", "outcome")},
    "models": ("default", "plain", "written"),
    "effect": ("constant", "varying"),
}
PLAIN = {name: levels[0] for name, levels in FEATURES.items()}
AVERAGES, SLOPES = np.array([0, 1, 0.5, -0.5]), np.array([0, 1, -1, 0.5])  # Of each arm's effect.


def possible(mix):
    if not mixes.possible(mix) or ("counts" in mix and mix["instrument"] == "numbers"):
        return False
    if mix["instrument"] == "none":
        return (
            mix["strata"] == "none" and mix["loss"] != "drop-out" and mix["choices"] == "crossing"
        )
    return True


def regime(frame):
    return np.where(frame["x1"] > 0, 1, 2 * (frame["x2"] > 0))


def assign(rng, mix, layout, x, levels):
    """Give each unit's level. Its chances follow the stratum, and perhaps the covariate x."""
    units, lean = len(x), 0.9 * x * (mix["instrument"] in ("covariate", "none"))
    if mix["strata"] == "none" and units > 100:
        odds = np.outer(lean - 0.2, np.linspace(0, 1.5, levels)) + rng.gumbel(size=(units, levels))
        return odds.argmax(axis=1)
    stratum = layout.stratum
    sizes = np.bincount(stratum)[stratum]
    place = (np.bincount(stratum, layout.place) / np.maximum(np.bincount(stratum), 1))[stratum]
    shares = softmax(np.outer((place - 0.5) * (units > 40), np.linspace(0, 1, levels)), axis=1)
    ends = np.arange(1, levels + 1) + np.round(shares.cumsum(axis=1) * (sizes - levels)[:, None])
    rank = pd.Series(lean + rng.logistic(size=units)).groupby(stratum).rank().to_numpy()
    return (rank[:, None] > ends[:, :-1]).sum(axis=1)


def simulate(rng, mix, rows=None):
    """Give a frame, the arguments that analyse it, and the sums whose ratios are the truth."""
    arms = {"three": 3, "four": 4}[mix["arms"]]
    levels = arms + (mix["instrument"] == "spare level")
    layout = mixes.lay_out(
        rng, mix, rows or (6000 if mix["strata"] == "middling" else 3600), levels
    )
    unit, units, n = layout.unit, len(layout.stratum), len(layout.unit)
    place, shared = 2 * layout.place[unit] - 1, rng.uniform(-1, 1, units) + layout.place - 0.5
    x1, x2 = shared[unit], rng.uniform(-1, 1, n)
    if "counts" in mix:
        shared, x1, x2 = (np.round(2 * each) / 2 for each in (shared, x1, x2))
    level = assign(rng, mix, layout, shared, levels)[unit]
    if units < n:  # The instrument follows what a cluster shares, and the effect each row's own.
        x1, x2 = x2, x1
    heavy = rng.integers(0, 2, units)[unit] if mix["weights"] == "informative" else np.zeros(n)
    weights, hidden, shock = 1 + 4 * heavy, rng.choice([-1, 1], n), np.zeros(n)
    if layout.cluster is not None:
        shock = rng.uniform(-1, 1, layout.cluster.max() + 1)[layout.cluster]
    site = place * (mix["strata"] in ("middling", "large") and units > 100)

    offered, follows = np.where(level < arms, level, 1), np.tanh(0.7 + 0.08 * x1) * (1 + 0.3 * site)
    own = (rng.random(n) < 0.3 + 0.25 * hidden + 0.03 * shock) * rng.integers(1, arms, n)
    if mix["choices"] != "crossing":
        own, follows = own * (mix["choices"] == "drawn"), (follows + 0.15 * hidden) * (offered > 0)
    given = {"z": level}
    follows = follows * np.where(level < arms, 1, 0.5)
    if mix["instrument"] == "numbers":
        push = rng.beta(4, 1, units)[unit]
        # The instrument follows only what the analysis is given, or it would be confounded.
        known = 0.3 * shared[unit] + pd.Series(place).groupby(layout.stratum[unit]).transform(
            "mean"
        )
        given = {f"z{k}": push * (level == k) + known.to_numpy() for k in range(1, arms)}
        follows = follows * np.where(level > 0, push, 0)
    a = np.where(rng.random(n) < follows, offered, own)
    a = level if mix["instrument"] == "none" else a

    varies = (0.5 * x1 + 0.6 * site + 0.8 * (heavy - 0.5)) * (mix["effect"] == "varying")
    effects = (AVERAGES + np.outer(varies, SLOPES))[:, :arms]
    untreated = 2 * place + 0.7 * x1 + 0.5 * x2 + hidden + 0.8 * shock
    everyone = np.arange(n)
    columns, (low, _) = mixes.outcomes(
        rng, mix["outcome"], untreated, effects[everyone, a], 1 + 0 * a
    )
    gains = effects * {"continuous": 1, "count": 2}.get(mix["outcome"], 0.07)
    data = pd.DataFrame({**columns, "a": a, "x1": x1, "x2": x2, "w": weights, **given})
    data = data.assign(block=layout.stratum[unit], home=layout.cluster)
    kept = mixes.with_loss(rng, mix["loss"], data.assign(a=a % 2), given.get("z1", level % 2), site)
    data = kept.assign(a=data["a"].where(kept["a"].notna()))
    ruled = gains[everyone, regime(data)]
    parts = {
        "ate": gains[:, arms - 1],
        "between": gains[:, 1] - gains[:, 2],
        "value": low + ruled,
        "over observed": ruled - gains[everyone, a],
    }
    if "counts" in mix:
        data = data.groupby(list(data), dropna=False).size().reset_index(name="n")
    return data, arguments(mix, given), {k: (weights @ v, weights.sum()) for k, v in parts.items()}


def arguments(mix, given):
    found = mixes.arguments(mix | {"target": "population", "means": "paper"})
    instrument = {"numbers": " + ".join(given), "none": "0"}.get(mix["instrument"], "C(z)")
    found["formula"] = f"{found['formula'].split(' | ')[0]} | Arms(a) | {instrument}"
    if mix["models"] == "written" and instrument == "0":
        found["nuisance"] = {"outcome": "~ x1"}
    return found


def trial(rng, n, count=3, size=1.0, covariates=5, follows=0.6):
    """Give a frame in which a hidden trait sets people's own choices, and each arm's effect."""
    x, hidden, z = (
        rng.normal(size=(n, covariates)),
        rng.choice([-1, 1], n),
        rng.integers(0, count, n),
    )
    own = np.where(rng.random(n) < 0.8, 1 + hidden, rng.integers(0, count, n))
    a = np.where(rng.random(n) < follows, z, own)
    effects = (
        size * np.column_stack([0 * z, x[:, 0], 0.2 - x[:, 1], x[:, 1] - x[:, 0] - 0.5])[:, :count]
    )
    y = hidden + x[:, 0] + effects[np.arange(n), a] + rng.normal(size=n)
    frame = pd.DataFrame(x, columns=[f"x{k + 1}" for k in range(covariates)])
    return frame.assign(y=y, a=a, z=z), effects


HARD = ("an interaction", "a slope", "3 sites", "30 sites", "40 levels", "30 covariates")


def hard(rng, design, n=3000):
    """Compliance and the effects vary together, by the `design`. Arm 1's average effect is 1."""
    n, width = (300, 30) if design == "30 covariates" else (n, 3)
    x, hidden, z = rng.normal(size=(n, width)), rng.choice([-1, 1], n), rng.integers(0, 3, n)
    group = np.arange(n) % {"3 sites": 3, "30 sites": 30}.get(design, 40)
    shape = {
        "an interaction": np.sign(x[:, 0] * x[:, 1]),
        "a slope": x[:, 0],
        "40 levels": 1 - 2 * (group % 2),
        "30 covariates": 0 * z,
    }.get(design, np.where(group % 3, 0.5, -1))
    own = np.where(rng.random(n) < 0.8, 1 + hidden, 1)
    a = np.where(rng.random(n) < np.clip(0.6 + 0.25 * shape, 0.05, 1), z, own)
    y = hidden + x[:, 0] + AVERAGES[a] + SLOPES[a] * shape + 0.5 * rng.normal(size=n)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, a=a, z=z)
    if design == "40 levels":
        return data.assign(g=pd.Categorical(group)), {}
    return data, {"strata": group} if "sites" in design else {}
