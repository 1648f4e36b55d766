"""The calls that `snapshot.py` records, and the questions that it asks of each result."""

from functools import partial

import combinations
import dask.dataframe as dd
import numpy as np
from generators import designs, mixes
from sklearn.linear_model import LinearRegression, LogisticRegression
from statsmodels.genmod.families import Poisson

import ivotr

FULL, BINARY = "y ~ x1 + x2 + g | a | z", "ok ~ x1 + x2 + x3 + x4 + g | a | z"
DOSE, UNRECORDED = "y ~ x1 + x2 | Dose(dose, step=2) | z", "y ~ x1 | 0 | z"
LEARNERS = dict.fromkeys(designs.KEYS, LinearRegression())
evaluate, fit = ivotr.evaluate, partial(ivotr.fit, repeats=2, folds=3)


def on_dask(run):
    return lambda formula, data, **options: run(formula, dd.from_pandas(data, 2), **options)


def counted(formula, data, **options):
    cells = data.assign(x1=data["x1"].round(1)).groupby(["ok", "x1", "g", "a", "z"]).size()
    return fit(formula, cells.reset_index(name="n").eval("n = 2 * n"), counts="n", **options)


def imputed(run):
    def pooled(formula, data, **options):
        copies = [data.assign(y=data["y"].mask(data.index < 60, k)) for k in (0, 1, 3)]
        return ivotr.pool([run(formula, each, **options) for each in copies])

    return pooled


CALLS = [
    (evaluate, FULL, {}),
    (evaluate, "y ~ 1 | a | z", {"target": "compliers"}),
    (evaluate, "k ~ x1 * g | a | z", {"family": Poisson(), "weights": "w"}),
    (evaluate, UNRECORDED, {}),
    (evaluate, "ok ~ x1 | a | 0", {"cluster": "few"}),
    (evaluate, "y ~ x1 | a | I(x4 > 0)", {"adaptive": False}),
    (evaluate, FULL, {"encouraged": 0, "nuisance": {"instrument": 0.3, "delta": 0.5}}),
    (evaluate, "y ~ x1 + I(2*x1) + holes | label | z", {"nuisance": {"gamma": "~ x2"}}),
    (evaluate, "y ~ x1 | I(dose > 2) | z", {}),
    (evaluate, "spoilt ~ x1 + C(few) | a | z", {"means": "anchored"}),
    (evaluate, "I(y + 6 * ripple) ~ x1 + x3 + x4 | a | I(z * (ripple > -0.5))", {}),
    (evaluate, DOSE, {"target": "compliers"}),
    (evaluate, DOSE, {"means": "anchored"}),
    (evaluate, "ok ~ x1 | Dose(a) | z", {"adaptive": False}),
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
    (fit, UNRECORDED, {"target": "compliers", "budget": 0.4}),
    (fit, UNRECORDED, {"nuisance": {"delta": 0.55}, "cost": 0.1}),
    (fit, UNRECORDED, {"nuisance": {"delta": 0.55}, "adaptive": False}),
    (fit, UNRECORDED, {"nuisance": {"delta": 0.55}, "target": "compliers", "cost": 0.1}),
    (fit, UNRECORDED, {}),
    (fit, UNRECORDED, {"method": "owl"}),
    (fit, "y ~ x1 | a | 0", {}),
    (fit, DOSE, {"cost": "w", "budget": 0.5}),
    (fit, DOSE, {"cost": 90.0, "rule": "tree", "strata": "few"}),
    (fit, "Surv(k + 1, ok) ~ x1 + holes | a | z", {"horizon": 2, "missing": "keep"}),
    (fit, "y ~ x1 | a | z + x5", {"strata": "few"}),
    (counted, "ok ~ x1 + g | a | z", {"rule": "tree"}),
    (ivotr.fit, FULL, {"estimate_value": False}),
    (ivotr.bounds, BINARY, {}),
    (ivotr.bounds, "za ~ x1 | refuted | z", {}),
    (ivotr.bounds, "ok ~ x1 | 0 | z", {}),
    (ivotr.bounds, "ok ~ x1 | a | 0", {}),
    (on_dask(evaluate), "ok ~ x1 + holes + g | a | z", {"weights": "w", "target": "compliers"}),
    (on_dask(ivotr.fit), FULL, {"budget": 0.4, "cost": 0.2}),
    (on_dask(evaluate), DOSE, {}),
    (imputed(evaluate), FULL, {}),
    (imputed(fit), DOSE, {}),
]
# Each is asked of every result whose class has the member.
QUESTIONS = [
    *("nobs", "summary()", "summary(0.9).as_latex()", "summary(notes='all').as_html()", "tidy()"),
    *("glance()", "ate", "late", "first_stage", "first_stage.f_statistic", "value('x1 > 0')"),
    *("value('all', 'iw')", "value()", "value(ivotr.Randomized(0.3))", "value('as observed')"),
    *("difference('x1 > 0', 'none')", "difference('all', 'as observed')", "value(res.rule)"),
    *("compare(['all', 'x2 < 0'], versus='none')", "compare({'some': lambda d: d.x1 > 0.3})"),
    *("assignment_value('x1 > 0')", "robust_set('all', 'none')", "robust_set('all')"),
    *("effect().head()", "effect_modifiers()", "effect_modifiers('~ x1').as_markdown()"),
    *("average_effects()", "subgroup('x1 > 0')", "subgroups('g')", "subgroups(res)"),
    *("subgroups(['x1 > 0', 'all'])", "risk_groups(2)", "heterogeneity()", "compliers()"),
    *("sensitivity()", "sensitivity(direct=0.1)", "sensitivity('x1 > 0', gap=0.2)", "by_arm()"),
    *("checks(['x5', 'g'])", "dose_weights()", "scores.head()", "diagnostics()", "nuisance"),
    *("rule", "rule.tidy()", "rule.settings", "stability()", "predict().head()", "bounds.tidy()"),
    *("decision_function().head()", "learning_scores.head()", "gain_curve([0.3])"),
    *("calibration(2)", "inequalities()", "params", "bse", "pvalues", "conf_int()"),
    *("cov_params()", "specification.terms", "methods()", "references()", "robustness()"),
    *("update(seed=1).tidy()", "survival_curves()", "transport(people[:400]).tidy()"),
]
PLOTS = ("values", "effect", "diagnostics", "subgroups", "sensitivity", "dose")
PLOTS += ("rule", "gain", "calibration", "bounds", "cutoff", "survival")
PLOTTED = (14, 23, 26, 33, 39)  # Drawing is slow, so only these calls' results are.
OF_A_MIX = [
    *("summary(notes='all')", "tidy()", "ate", "late", "difference('x1 > 0', 'none', 'iw')"),
    *("robust_set('all', 'none')", "subgroup('x1 > 0')", "average_effects()", "checks()"),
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
        spoilt=data.eval("y + 5 * z * (1 - a)"),
        za=data["z"] * data["a"],
        refuted=1 * (data["x3"] > 0.8 * data["z"]),
        dose=rng.poisson(1 + 3 * data["a"]),
        ripple=np.sin(4 * data["x3"] + 4 * data["x4"]),
    )


def cases():
    """Give each case's name, the call that makes its result, and the questions for that."""
    data = people()
    for number, (run, formula, options) in enumerate(CALLS):
        plots = [f"plot('{kind}')" for kind in PLOTS if number in PLOTTED]
        name = f"{number}: {formula} {list(options)}"
        yield name, partial(run, formula, data, **options), [*QUESTIONS, *plots]
    for mix in [*combinations.all_mixes(), combinations.LEARNERS[4]]:
        rows = 1800 if mix["strata"] == "middling" else 720
        frame, arguments, _ = mixes.simulate(np.random.default_rng(0), mix, rows)
        yield combinations.name_of(mix), partial(evaluate, data=frame, **arguments), OF_A_MIX
    tall = designs.trial(np.random.default_rng(0), 80_000, lambda frame: frame["x1"], covariates=2)
    yield "tall", partial(ivotr.fit, "y ~ x1 + x2 | a | z", tall), ["summary()", "tidy()"]
