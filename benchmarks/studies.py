"""Coverage and regret studies. Resumable; writes each table into the page that marks it."""

import argparse
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import arm_studies
import check_studies
import cutoff_studies
import dask_studies
import field_studies
import mean_studies
import numpy as np
import pandas as pd
import question_studies
import rule_studies
from generators import designs
from generators.designs import FIVE, grid, judged, share_of_gain, trial

import ivotr
from ivotr.core import sizes
from ivotr.simulation import run_study
from ivotr.simulation.pages import markdown_table, replace_block

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS / "validation.md", *sorted(DOCS.glob("methods/*.md"))]
FORMULA = f"y ~ {FIVE} | a | z"


def robustness(rng, models, fitted):
    """Written models are fitted plainly, on few rows. The defaults shrink, and get many."""
    written = dict.fromkeys(designs.KEYS, "~ x1 + x2 + g") if fitted == "as written" else None
    data = designs.one_set_right(rng, 4000 if written else 30_000, models)
    res = ivotr.evaluate("y ~ x1 + x2 + g | a | z", data, nuisance=written)
    return judged(res.value("x1 > 0"), designs.ONE_SET_VALUE)


def wide(rng, covariates, first_stage):
    data = trial(rng, 2000, designs.SHAPES["one covariate"], first_stage, covariates)
    data = data.drop(columns="effect")
    return [
        judged(ivotr.evaluate("y ~ . | a | z", data, adaptive=adaptive).ate, 0.2, models=name)
        for name, adaptive in (("default", True), ("adaptive=False", False))
    ]


def compliers(rng):
    res = ivotr.evaluate("y ~ g*x | a | z", designs.strata(rng, 3000), target="compliers")
    return [
        judged(res.value("x == 1", estimator), designs.STRATA_COMPLIER_VALUE, estimator=estimator)
        for estimator in ("mr", "iw")
    ]


def varying(variation):
    return lambda frame: 0.2 + {"none": 0, "weak": 0.5, "strong": 2.5}[variation] * frame["x1"]


def learned_gain(rng, rule, covariates, variation):
    train, test = (trial(rng, n, varying(variation), 0.55, covariates) for n in (1000, 20_000))
    res = ivotr.fit("y ~ . | a | z", train.drop(columns="effect"), rule=rule)
    treat, row = res.predict(test), {}
    for versus, uniform in (("none", 0), ("all", 1)):
        gain, truth = res.difference(res, versus), np.mean((treat - uniform) * test["effect"])
        row[f"covered, over {versus}"] = gain.ci_low - 1e-9 <= truth <= gain.ci_high + 1e-9
        row[f"mean SE, over {versus}"] = gain.se
    return row | {"splits": res.glance()["repeats"][0]}


def seeds(rng, variation):
    data = trial(rng, 1000, varying(variation)).drop(columns="effect")
    row = {}
    for name, repeats in (("default", None), ("repeats=1", 1)):
        fits = [ivotr.fit(FORMULA, data, seed=seed, repeats=repeats) for seed in range(6)]
        ratios = []
        for versus in ("none", "all"):
            gains = [res.difference(res, versus) for res in fits]
            error = np.sqrt(np.mean([gain.se**2 for gain in gains]))
            ratios.append(np.std([gain.estimate for gain in gains], ddof=1) / error if error else 0)
        row[f"spread over SE, {name}"] = max(ratios)
    return row


def regret(rng, shape):
    train, test = (trial(rng, n, designs.SHAPES[shape], covariates=20) for n in (2000, 5000))
    train, effect, row = train.drop(columns="effect"), test["effect"], {}
    for rule, adaptive in product(("linear", "gaussian", "tree"), (True, False)):
        res = ivotr.fit("y ~ . | a | z", train, rule=rule, adaptive=adaptive, estimate_value=False)
        lost = np.mean(np.maximum(effect, 0) - effect * res.predict(test))
        row[rule if adaptive else f"{rule}, plain"] = lost / np.abs(effect).mean()
    return row


def class_best(rng):
    train, test = (designs.outside_the_class(rng, n) for n in (200_000, 100_000))
    uniform, row = max(test["effect"].mean(), 0), {}
    best = designs.best_linear_total(test) - uniform
    for name, adaptive in (("default", True), ("adaptive=False", False)):
        res = ivotr.fit("y ~ x1+x2+x3 | a | z", train, adaptive=adaptive, estimate_value=False)
        row[name] = (np.mean(res.predict(test) * test["effect"]) - uniform) / best
    return row


def minority(rng, benefit):
    def effect(frame):
        return 2 * (frame["x1"] - (1 - 2 * benefit))

    train, test = trial(rng, 20_000, effect), trial(rng, 50_000, effect)
    fits = {
        loss: ivotr.fit(FORMULA, train, rule=rule, estimate_value=False)
        for loss, rule in (("default", "linear"), ("hinge", ivotr.Linear("hinge")))
    }
    return [
        {"loss": loss, "share of gain": share_of_gain(res.predict(test), test["effect"])}
        for loss, res in fits.items()
    ]


def circle(rng, n):
    def effect(frame):
        return 3 * (0.6 - frame["x1"] ** 2 - frame["x2"] ** 2)

    train, test = trial(rng, n, effect), trial(rng, 20_000, effect)
    fits = {
        r: ivotr.fit(FORMULA, train, rule=r, estimate_value=False) for r in ("linear", "gaussian")
    }
    return [
        {"rule": rule, "share of gain": share_of_gain(res.predict(test), test["effect"])}
        for rule, res in fits.items()
    ]


def budget(rng, share):
    def effect(frame):
        return 1 + frame["x1"] + 0.5 * frame["x2"]

    train, test = trial(rng, 20_000, effect), trial(rng, 50_000, effect)
    res = ivotr.fit(FORMULA, train, budget=share, estimate_value=False)
    return {
        "within budget": res.predict().mean() <= share,
        "share of gain": share_of_gain(res.predict(test), test["effect"], share),
    }


def clusters(rng):
    data = designs.villages(rng)
    return [
        judged(ivotr.evaluate("y ~ x | a | z", data, cluster=cluster).ate, 1.0, errors=name)
        for name, cluster in (("clustered", "village"), ("unclustered", None))
    ]


def weak(rng, n, covariates, nominal_f):
    # F is about 1 plus the squared first stage over its variance, 4 p (1 - p) / n with p near 0.25.
    moved = np.sqrt((nominal_f - 1) * 0.75 / n)
    data = trial(rng, n, lambda frame: 1.0, moved, covariates).drop(columns="effect")
    res = ivotr.evaluate("y ~ . | a | z", data, target="compliers")
    return {
        "mean F": res.first_stage.f_statistic,
        "set covers effect": 1.0 in res.robust_set("all", versus="none"),
        "set covers value": 2.0 in res.robust_set("all"),
        "usual interval covers effect": res.late.ci_low <= 1.0 <= res.late.ci_high,
    }


def learners(rng):
    data = designs.nonlinear(rng, 4000)
    return [
        judged(ivotr.evaluate("y ~ x1+x2+x3 | a | z", data, **options).ate, 1.0, models=name)
        for name, options in (
            ("adaptive=False", {"adaptive": False}),
            ("default", {}),
            ("boosting", {"nuisance": "boosting"}),
        )
    ]


def forests(rng):
    res = ivotr.evaluate("y ~ x1+x2+x3 | a | z", designs.nonlinear(rng, 3000), nuisance="forest")
    return [judged(getattr(res, name), 1.0, effect=name) for name in ("ate", "late")]


def small_census(mothers, rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = ivotr.fit("y ~ . | kids3 | samesex", mothers.sample(500, random_state=rng))
        text = str(res.summary())
    warned = sum(issubclass(w.category, ivotr.WeakInstrumentWarning) for w in caught)
    figures = pd.concat([res.tidy(), res.effect_modifiers()]).drop(columns="term")
    withheld = figures["estimate"].isna().sum() == text.count("not compared")
    figures = figures.dropna(subset="estimate") if withheld else figures
    return {
        "F below 10": res.first_stage.f_statistic < 10,
        "warned exactly then": warned == (res.first_stage.f_statistic < 10),
        "all finite": np.isfinite(figures).all(axis=None) and "nan" not in text,
        "no other library's warning": all(
            issubclass(w.category, ivotr.IvotrWarning) for w in caught
        ),
    }


STUDIES = {
    robustness: (grid(models=("M1", "M2", "M3"), fitted=("as written", "default")), 600),
    wide: (grid(covariates=(5, 30), first_stage=(0.55, 0.2)), 300),
    learned_gain: (
        grid(rule=("linear", "tree"), covariates=(5, 20), variation=("none", "weak", "strong")),
        400,
    ),
    seeds: (grid(variation=("none", "weak", "strong")), 8),
    regret: (grid(shape=designs.SHAPES), 20),
    class_best: ([{}], 3),
    compliers: ([{}], 2000),
    clusters: ([{}], 2000),
    weak: (
        [{"n": 2000, "covariates": 2, "nominal_f": f} for f in (2, 10, 100)]
        + [{"n": 300, "covariates": 20, "nominal_f": 10}],
        2000,
    ),
    minority: ([{"benefit": share} for share in (0.25, 0.15)], 100),
    circle: ([{"n": 2000}, {"n": 10_000}], 20),
    budget: ([{"share": 0.1}, {"share": 0.3}], 50),
    learners: ([{}], 300),
    forests: ([{}], 200),
    **mean_studies.STUDIES,
    **rule_studies.STUDIES,
    **check_studies.STUDIES,
    **dask_studies.STUDIES,
    **question_studies.STUDIES,
    **field_studies.STUDIES,
    **arm_studies.STUDIES,
    **cutoff_studies.STUDIES,
}


def quietly(study, rng, **setting):
    sizes.STATSMODELS_ROWS = 0  # It would only repeat each fit, and take a quarter of the time.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ivotr.IvotrWarning)
        return study(rng, **setting)


def tabulate(results, settings):
    results = results.astype({k: "boolean" for k in results if k.startswith("covered, ")})
    keys = [*settings[0], *results.select_dtypes(exclude=["number", "bool"])]
    rows = []
    for labels, group in results.groupby(keys, sort=False) if keys else [((), results)]:
        row = dict(zip(keys, labels)) | {"replications": f"{len(group):,}"}
        for name, values in group.drop(columns=[*keys, "replication"]).items():
            if name == "error":
                row |= {"bias": f"{values.mean():.3f}", "SD": f"{values.std():.3f}"}
            elif pd.api.types.is_bool_dtype(values):
                row[name] = f"{values.mean():.1%}" if values.notna().any() else ""
            else:
                row["mean SE" if name == "se" else name] = f"{values.mean():.3f}"
        rows.append(row)
    return markdown_table(rows[0], (row.values() for row in rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the studies to run; by default all")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("study-results"))
    parser.add_argument("--census", type=Path, help="a CSV of y, kids3, samesex and covariates")
    args = parser.parse_args()
    studies = {study.__name__: (study, *plan) for study, plan in STUDIES.items()}
    if args.census:
        studies["small_census"] = partial(small_census, pd.read_csv(args.census)), [{}], 500
    for name in args.names or studies:
        study, settings, replications = studies[name]
        path = args.folder / f"{name}.jsonl"
        results = run_study(
            partial(quietly, study), settings, replications, path=path, n_jobs=args.jobs
        )
        table = tabulate(results, settings)
        print(f"{name}\n{table}\n", flush=True)
        marked = (each for each in PAGES if f"<!-- {name} -->" in each.read_text("utf-8"))
        page = next(marked, PAGES[0])
        page.write_text(replace_block(page.read_text("utf-8"), name, table), "utf-8")


if __name__ == "__main__":
    main()
