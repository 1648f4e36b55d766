"""Studies of subgroups, heterogeneity, sensitivity, survival curves and other populations."""

import numpy as np
from generators import designs
from generators.designs import FIVE, grid, judged, trial
from generators.question_designs import (
    EFFECTS,
    PLEIOTROPY,
    elsewhere,
    genotypes,
    in_villages,
    relapse_rate,
    relapses,
    village_trial,
)

import ivotr

NULLS = (
    "2 covariates",
    "40 covariates",
    "heavy tails",
    "rare dummies",
    "clusters",
    "varying compliance",
)


def subgroups(rng):
    data, rows = designs.opposed_tenth(rng, 4000), []
    for target in ("population", "compliers"):
        res = ivotr.evaluate(f"y ~ {FIVE} + g | a | z", data, target=target)
        for group, truth in (("g == 1", -1.0), ("g == 0", 1.0), ("x1 > 0", 1.025)):
            rows.append(judged(res.subgroup(group), truth, target=target, group=group))
    return rows


def heterogeneity(rng, design):
    data = designs.constant_effect(rng, design).drop(columns="effect")
    res = ivotr.evaluate("y ~ . | a | z", data, cluster="village" if design == "clusters" else None)
    return {"rejected": res.heterogeneity().pvalue < 0.05}


def sensitivity(rng, violation):
    if violation == "direct effect":
        data = trial(rng, 4000, lambda f: 2 * f["x1"], lambda f: 0.5 + 0.15 * f["x1"], 2)
        res = ivotr.evaluate("y ~ x1 + x2 | a | z", data.assign(y=data["y"] + 0.4 * data["z"]))
        usual, truth = res.difference("x1 > 0", "none"), 0.5
        low, high = res.sensitivity("x1 > 0", direct=0.4).conf_int()
    else:
        res = ivotr.evaluate("y ~ x | a | z", designs.common_modifier(rng, 4000))
        usual, truth = res.ate, 0.5
        low, high = res.sensitivity(gap=1.0).conf_int()
    return {
        "usual interval covers": usual.ci_low <= truth <= usual.ci_high,
        "adjusted interval covers": low <= truth <= high,
    }


def pleiotropy(rng, treatment, target):
    data = genotypes(rng, 4000)
    term, truth = {"binary": ("a", 1.0), "dose": ("Dose(dose)", 0.5)}[treatment]
    outcome = "y" if treatment == "binary" else "y_dose"
    res = ivotr.evaluate(f"{outcome} ~ x1 + x2 | {term} | g1 + g2 + g3", data, target=target)
    usual = res.difference("all", "none")
    row = judged(res.sensitivity(direct=PLEIOTROPY), truth)
    return row | {"unadjusted interval covers": usual.ci_low <= truth <= usual.ci_high}


def survival_curves(rng):
    res = ivotr.fit("Surv(time, event) ~ x1 + x2 | a | z", relapses(rng, 2000), horizon=3)
    people, rows = relapses(rng, 20_000), []
    treated = {"Learned rule": res.predict(people), "Treat all": 1, "Treat none": 0}
    for point in res.survival_curves(times=[1, 3]).itertuples():
        rates = [relapse_rate(people["x1"], u, treated[point.term]) for u in (0, 1)]
        truth = np.exp(-point.time * np.array(rates)).mean()
        row = {"regime": point.term, "time": f"{point.time:g}", "error": point.estimate - truth}
        covered = bool(point.conf_low <= truth <= point.conf_high)
        rows.append(row | {"se": point.std_error, "covered": covered})
    return rows


def transport(rng, wrong, models):
    """The study's compliance varies. Default models may add the curve that the effect has."""
    density = "peaked" if wrong in ("weights", "both") else "tilted"
    effect = EFFECTS["curved" if wrong in ("effect", "both") else "linear"]
    data = trial(rng, 4000, effect, lambda f: 0.55 + 0.1 * f["x2"], 2)
    res = ivotr.evaluate("y ~ x1 + x2 | a | z", data, adaptive=models == "default")
    there, everyone = res.transport(elsewhere(rng, 1000, density)), elsewhere(rng, 400_000, density)
    gain, value = there.difference("x1 > 0", "none"), there.value("all")
    treated = effect(everyone) + 1 + 0.5 * everyone["x1"]
    return judged(there.ate, effect(everyone).mean()) | {
        "gain covered": judged(gain, (effect(everyone) * (everyone["x1"] > 0)).mean())["covered"],
        "value covered": judged(value, treated.mean())["covered"],
    }


def transport_clusters(rng, villages):
    """Both samples are of whole villages, and differ in a village's own covariate."""
    effect = EFFECTS["linear"]
    data = village_trial(rng, villages, 20, effect)
    res = ivotr.evaluate("y ~ x1 + x2 | a | z", data, cluster="village")
    # Few villages span little of the range, so the population keeps within it.
    sample, everyone = (0.8 * elsewhere(rng, n, "tilted") for n in (100, 400_000))
    there = res.transport(in_villages(rng, sample, 10), cluster="village")
    return judged(there.ate, effect(everyone).mean())


def transported_rule(rng, effect, density):
    data = trial(rng, 2000, EFFECTS[effect], covariates=5).drop(columns="effect")
    res = ivotr.fit("y ~ . | a | z", data)
    sample, everyone = (
        elsewhere(rng, n, density).assign(**{f"x{k}": rng.uniform(-1, 1, n) for k in (3, 4, 5)})
        for n in (1000, 100_000)
    )
    there, treat, row = res.transport(sample), res.predict(everyone), {}
    for versus, uniform in (("none", 0), ("all", 1)):
        gain = there.difference(res, versus)
        truth = np.mean((treat - uniform) * EFFECTS[effect](everyone))
        row[f"bias, over {versus}"] = gain.estimate - truth
        row[f"covered, over {versus}"] = gain.ci_low - 1e-9 <= truth <= gain.ci_high + 1e-9
    return row


STUDIES = {
    transport: (
        grid(wrong=("neither", "weights", "effect", "both"), models=("plain", "default")),
        300,
    ),
    transport_clusters: (grid(villages=(40, 150)), 300),
    transported_rule: (
        [
            {"effect": effect, "density": density}
            for effect, density in (("linear", "peaked"), ("curved", "tilted"), ("none", "tilted"))
        ],
        300,
    ),
    survival_curves: ([{}], 300),
    pleiotropy: (grid(treatment=("binary", "dose"), target=("population", "compliers")), 300),
    subgroups: ([{}], 1000),
    heterogeneity: (grid(design=NULLS), 1000),
    sensitivity: (grid(violation=("direct effect", "Assumption 7")), 1000),
}
