"""Designs for direct effects, survival curves and other populations, whose truth is known."""

import numpy as np
import pandas as pd

PLEIOTROPY = {"g1": 0.15, "g2": -0.05, "g3": 0.1}


def genotypes(rng, n):
    """Three allele counts that also act directly. The average effect of `a` is 1, and of a unit of
    `dose` 0.5, both for everyone and for compliers. One allele's frequency follows x2.
    """
    x1, x2 = rng.uniform(-1, 1, (2, n))
    g1, g2, g3 = (rng.binomial(2, p, n) for p in (0.3, 0.4 + 0.1 * x2, 0.5))
    u, score = rng.integers(0, 2, n), 0.15 * g1 + 0.1 * g2 + 0.12 * g3
    a = (rng.random(n) < 0.03 + 0.2 * u + score).astype(int)
    dose = 3 * score + u + 0.3 * x1 + rng.normal(size=n)
    frame = pd.DataFrame({"x1": x1, "x2": x2, "g1": g1, "g2": g2, "g3": g3, "a": a, "dose": dose})
    base = (
        x1 + 0.5 * x2 + 2 * u + rng.normal(size=n) + frame[list(PLEIOTROPY)] @ pd.Series(PLEIOTROPY)
    )
    return frame.assign(y=base + a * (1 + x1), y_dose=base + dose * (0.5 + 0.3 * x1))


def relapse_rate(x1, u, a):
    return 0.3 * np.exp(0.8 * u - a * (0.3 + 1.2 * x1))


def relapses(rng, n):
    """Exponential times, which treatment lengthens if x1 > -0.25. Censoring follows x2."""
    x1, x2 = rng.uniform(-1, 1, (2, n))
    u, z = rng.integers(0, 2, (2, n))
    a = (rng.random(n) < 0.1 + 0.2 * u + 0.6 * z).astype(int)
    time, followed = rng.exponential([1 / relapse_rate(x1, u, a), 8 * np.exp(0.5 * x2)])
    followed = np.minimum(followed, 6)
    frame = pd.DataFrame({"x1": x1, "x2": x2, "a": a, "z": z})
    return frame.assign(time=np.minimum(time, followed), event=(time <= followed).astype(int))


# Densities on (-1, 1), up to a factor. Against a uniform study, only the first is log-linear.
DENSITIES = {"tilted": lambda x: np.exp(1.2 * x), "peaked": lambda x: (1 + x) ** 3 * (1 - x)}
EFFECTS = {
    "linear": lambda f: 0.2 + 1.5 * f["x1"] + 0.5 * f["x2"],
    "curved": lambda f: -0.5 + 1.5 * f["x1"] + 0.5 * f["x2"] + 2 * f["x1"] ** 2,
    "none": lambda f: 0 * f["x1"],
}


def elsewhere(rng, n, density):
    """Draw x1 from one of the densities, and leave x2 uniform."""
    grid = np.linspace(-1, 1, 4001)
    mass = np.cumsum(DENSITIES[density](grid))
    x1 = np.interp(rng.random(n), mass / mass[-1], grid)
    return pd.DataFrame({"x1": x1, "x2": rng.uniform(-1, 1, n)})


def in_villages(rng, frame, size):
    """Make each row a village of `size` people, who share its x1."""
    people = frame.loc[frame.index.repeat(size)].rename_axis("village").reset_index()
    return people.assign(x2=rng.uniform(-1, 1, len(people)))


def village_trial(rng, villages, size, effect):
    """Villages are offered treatment whole, and have their own level and their own effect."""
    frame = in_villages(rng, pd.DataFrame({"x1": rng.uniform(-1, 1, villages)}), size)
    level, extra = 0.4 * rng.normal(size=(2, villages))[:, frame["village"]]
    z, u = (
        rng.permutation(np.arange(villages) % 2)[frame["village"]],
        rng.integers(0, 2, len(frame)),
    )
    a = (rng.random(len(frame)) < 0.1 + 0.2 * u + 0.55 * z).astype(int)
    y = frame["x1"] + level + 2 * u + a * (effect(frame) + extra) + rng.normal(size=len(frame))
    return frame.assign(y=y, a=a, z=z)
