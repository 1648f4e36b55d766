"""Designs whose truth is known, shared by the studies and the tests."""

import numpy as np
import pandas as pd

FIVE = "x1 + x2 + x3 + x4 + x5"
RIGHT, WRONG = "~ g*x", "~ x"
KEYS = ("instrument", "treatment", "outcome", "delta", "gamma")
MODEL_SETS = {
    "M1": {"instrument", "delta"},
    "M2": {"instrument", "gamma"},
    "M3": {"treatment", "outcome", "delta", "gamma"},
    "all wrong": set(),
}
STRATA_VALUE = 2.875  # Of treating x = 1.
# Compliers are 0.6 of g = 0 and 0.3 of g = 1, where treating x = 1 gives 1.5 and 4.25.
STRATA_COMPLIER_VALUE = (0.6 * 1.5 + 0.3 * 4.25) / 0.9


def models(name):
    return {key: RIGHT if key in MODEL_SETS[name] else WRONG for key in KEYS}


def strata(rng, n):
    """Two binary covariates. The instrument depends on g, and every assumption holds."""
    g, x, u = rng.integers(0, 2, (3, n))
    z = (rng.random(n) < 0.25 + 0.4 * g).astype(int)
    a = (rng.random(n) < 0.05 + 0.1 * g + 0.2 * u + z * (0.6 - 0.3 * g)).astype(int)
    y = 1 + 2 * g + 2 * (u - 0.5) + a * (2 * x - 1 + 1.5 * g) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "z": z, "g": g, "x": x})


def trial(rng, n, effect, first_stage=0.55, covariates=5):
    """Uniform covariates and a confounder. `effect` and `first_stage` may be functions of them."""
    frame = pd.DataFrame({f"x{j}": rng.uniform(-1, 1, n) for j in range(1, covariates + 1)})
    u, z = rng.integers(0, 2, (2, n))
    moved = first_stage(frame) if callable(first_stage) else first_stage
    a = (rng.random(n) < 0.1 + 0.2 * u + z * moved).astype(int)
    true = effect(frame) + np.zeros(n)
    y = 1 + 0.5 * frame["x1"] + 0.5 * frame["x2"] + 2 * (u - 0.5) + a * true + rng.normal(size=n)
    return frame.assign(y=y, a=a, z=z, effect=true)


def share_of_gain(treat, effect, budget=1.0):
    """The gain over the best uniform policy, as a share of the most that is attainable."""
    effect = np.asarray(effect)
    best = np.maximum(np.sort(effect)[::-1][: int(budget * len(effect))], 0).sum() / len(effect)
    uniform = max(effect.mean(), 0) if budget == 1 else 0
    return (np.mean(np.asarray(treat) * effect) - uniform) / (best - uniform)


def villages(rng, clusters=50, size=40):
    """Villages that are offered treatment together, and share shocks. The effect averages 1."""
    village = np.repeat(np.arange(clusters), size)
    n = len(village)
    shock, extra = rng.normal(size=(2, clusters))[:, village]
    z = rng.permutation(np.arange(clusters) % 2)[village]
    x, u = rng.normal(size=n), rng.integers(0, 2, n)
    a = (rng.random(n) < 0.1 + 0.2 * u + 0.55 * z).astype(int)
    y = x + 0.6 * shock + u + a * (1 + 0.3 * extra) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "z": z, "x": x, "village": village})


def nonlinear(rng, n):
    """Instrument and outcome share a term in x1 squared that GLMs miss. The effect averages 1."""
    x = rng.uniform(-1, 1, (3, n))
    bend = 2 * x[0] ** 2 - 2 / 3
    u = rng.integers(0, 2, n)
    z = (rng.random(n) < 1 / (1 + np.exp(-1.2 * bend))).astype(int)
    a = (rng.random(n) < 0.1 + 0.2 * u + z * (0.55 + 0.1 * np.cos(3 * x[1]))).astype(int)
    y = 1.5 * bend + np.sin(3 * x[1]) + u + a * (1 + np.sin(3 * x[2])) + rng.normal(size=n)
    return pd.DataFrame({"y": y, "a": a, "z": z, "x1": x[0], "x2": x[1], "x3": x[2]})
