"""The study of combinations. Resumable; writes its tables into docs/validation.md."""

import argparse
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from generators import arms
from generators.mixes import COUNTS, DOSES, PLAIN, REGIME, TRUTHS, covering, simulate

import ivotr
from ivotr.core import sizes
from ivotr.simulation import run_study
from ivotr.simulation.pages import markdown_table, replace_block

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
MOST_BIAS, LEAST_COVERED, LEARNERS_COVERED, MOST_ERROR, MOST_REJECTED = 0.25, 0.91, 0.88, 1.25, 0.09
# The words of the warnings that say that an estimate or its interval is not to be trusted.
OF_BIAS = ("may be biased", "bias the figures", "may be far off", "badly biased", "is fragile")


def mix_of(instrument="coin", **features):
    return PLAIN | {"instrument": instrument, "effect": "varying"} | features


TRIPLES = [
    mix_of(strata="pairs", weights="informative"),
    mix_of(strata="pairs", clusters="uneven"),
    mix_of(strata="pairs", loss="drop-out"),
    mix_of(strata="small", weights="informative", loss="outcome"),
    mix_of(strata="middling"),
    mix_of(strata="middling", means="one-sided"),
    mix_of(strata="pairs", weights="informative", means="one-sided"),
    mix_of(strata="large", loss="outcome", models="plain"),
    mix_of(strata="large", loss="censoring", outcome="time", models="plain"),
    mix_of(clusters="uneven", weights="informative"),
    mix_of("covariate", strata="small"),
    mix_of("covariate", strata="large", outcome="binary"),
    mix_of("continuous", strata="pairs", clusters="many"),
    mix_of("judges", strata="small", clusters="many"),
    mix_of("nested judges", strata="middling", effect="constant"),
    mix_of("nested judges", strata="large", clusters="uneven"),
    mix_of("nested judges", strata="middling"),
    mix_of("continuous", strata="middling"),
]
LEARNERS = [
    mix_of("covariate", models="boosting"),
    mix_of("covariate", models="forest", weights="informative"),
    mix_of(models="boosting", strata="pairs", outcome="binary"),
    mix_of(models="boosting", strata="large", loss="outcome"),
    mix_of(models="boosting", strata="middling", target="compliers"),
    mix_of(models="boosting", clusters="uneven", effect="constant"),
    mix_of(models="boosting", strata="small", loss="drop-out"),
    mix_of("continuous", models="boosting", loss="censoring", outcome="time"),
    mix_of("several", models="boosting", clusters="many", outcome="count"),
    mix_of("judges", models="forest", effect="constant"),
]


def arms_mix(instrument="coin", **features):
    return arms.PLAIN | {"instrument": instrument, "effect": "varying"} | features


def arms_mixes():
    """Cover every pair of the features that several arms take, and add the hardest triples."""
    covered = partial(covering, features=arms.FEATURES, possible=arms.possible)
    return [
        *covered(),
        *covered(added={"counts": COUNTS}),
        *(arms_mix("covariate", arms=count, choices="drawn") for count in ("three", "four")),
        *(arms_mix(strata=size, choices="drawn") for size in ("small", "middling", "large")),
        arms_mix("covariate", strata="small"),
        arms_mix("covariate", strata="large", arms="four"),
        arms_mix(strata="small", weights="informative", loss="outcome"),
    ]


def name_of(mix):
    named = {key: mix.get(key) for key in (*PLAIN, "dose", "counts", "arms", "choices")}
    unusual = {
        k: level for k, level in named.items() if isinstance(level, str) and level != PLAIN.get(k)
    }
    return "; ".join(f"{key}: {level}" for key, level in unusual.items()) or "plain"


def figures_of(res, mix):
    if "arms" in mix:
        none, first, second, last = map(ivotr.Everyone, (0, 1, 2, 2 + (mix["arms"] == "four")))
        return {
            "ate": res.difference(last, none),
            "between": res.difference(first, second),
            "value": (value := res.value(arms.regime)),
            "over observed": value - res.value("as observed"),
        }
    movers = "dose" in mix and mix["target"] == "compliers"
    value = res.difference(REGIME, "none") if movers else res.value(REGIME)
    figures = {"ate": res.ate, "late": res.late, "value": value}
    if mix["target"] == "population" and "dose" not in mix:
        figures["over observed"] = res.difference(REGIME, "as observed")
    return figures


def all_mixes():
    further = covering(added={"dose": DOSES}) + covering(added={"counts": COUNTS})
    return [*covering(), *TRIPLES, *further]


def replicate(rng, rows=None, **mix):
    sizes.STATSMODELS_ROWS = 0  # It would only repeat each fit, and take a quarter of the time.
    data, arguments, sums = (arms.simulate if "arms" in mix else simulate)(rng, mix, rows)
    row = {f"{name} {k}": float(part) for name in sums for k, part in enumerate(sums[name])}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ivotr.IvotrWarning)
        try:
            res = ivotr.evaluate(data=data, **arguments)
            figures = figures_of(res, mix)
        except ivotr.IvotrError as error:
            return row | {"refusal": str(error)}
        for name, each in figures.items():
            row |= {name: each.estimate, f"{name} se": each.se}
            row |= {f"{name} low": each.ci_low, f"{name} high": each.ci_high}
        if "arms" in mix:
            row["p"] = res.subgroups("x1 > 0").pvalue if mix["effect"] == "constant" else np.nan
        else:
            row["set"] = json.dumps(res.robust_set("all", "none").intervals)
            row["p"] = res.heterogeneity().pvalue
    messages = [str(each.message) for each in said]
    row["warned"] = any(words in message for message in messages for words in OF_BIAS)
    row["refuted"] = any("The data refute" in message for message in messages)
    if "arms" in mix:
        row["refuted"] = any("The instruments disagree" in message for message in messages)
    return row | {"refusal": ""}


def cells(runs, mix):
    """Judge one mix's replications. The truth is that of all their people together."""
    named = [k for k in (*TRUTHS, "between") if f"{k} 0" in runs and runs[f"{k} 0"].notna().any()]
    truth = {name: runs[f"{name} 0"].sum() / runs[f"{name} 1"].sum() for name in named}
    runs, found = runs[runs["refusal"] == ""], []
    for name in (name for name in named if name in runs and runs[name].notna().any()):
        spread = runs[name].std()
        covered = (runs[f"{name} low"] <= truth[name]) & (truth[name] <= runs[f"{name} high"])
        bias, error = (runs[name].mean() - truth[name]) / spread, runs[f"{name} se"].mean() / spread
        found.append({"figure": name, "bias": bias, "covered": covered.mean(), "error": error})
    if len(runs) and "arms" not in mix:
        sets = runs["set"].map(json.loads)
        held = [any(low <= truth["late"] <= high for low, high in each) for each in sets]
        found.append({"figure": "robust_set", "covered": np.mean(held)})
    if len(runs) and mix["effect"] == "constant":
        test = "subgroups" if "arms" in mix else "heterogeneity"
        found.append({"figure": test, "rejected": (runs["p"] < 0.05).mean()})
    columns = ["figure", "bias", "covered", "error", "rejected"]
    table = pd.DataFrame(found, columns=columns).assign(mix=name_of(mix), replications=len(runs))
    table = table.assign(warned=runs["warned"].mean(), refuted=runs["refuted"].mean())
    least = LEARNERS_COVERED if mix in LEARNERS else LEAST_COVERED
    missed = (table["bias"].abs() >= MOST_BIAS) | (table["covered"] < least)
    missed |= (table["error"] > MOST_ERROR) | (table["rejected"] > MOST_REJECTED)
    return table.assign(missed=missed)


def run(mixes, replications, folder, seed, jobs, name="combinations"):
    """Give all the mixes' cells, and their refusals."""
    path = folder and folder / f"{name}-{seed}.jsonl"
    runs = run_study(replicate, mixes, replications, path=path, seed=seed, n_jobs=jobs)
    names = runs.apply(name_of, axis=1)
    table = pd.concat([cells(runs[names == name_of(mix)], mix) for mix in mixes], ignore_index=True)
    return table, runs["refusal"][runs["refusal"] != ""].groupby(names).agg(["size", "first"])


def shown(table):
    formats = {"bias": "{:+.2f}", "covered": "{:.1%}", "error": "{:.2f}", "rejected": "{:.1%}"}
    formats["warned"] = "{:.0%}"
    header = ["mix", "figure", "replications", "bias / SD", "covered", "SE / SD", "rejected"]
    header += ["warned"]
    rows = [
        [row["mix"], row["figure"], f"{row['replications']:,}"]
        + ["" if pd.isna(row[key]) else spec.format(row[key]) for key, spec in formats.items()]
        for row in table.to_dict("records")
    ]
    return markdown_table(header, rows)


def report(first, final, refusals):
    worst = [
        *final["bias"].abs().nlargest(3).index,
        *final["covered"].nsmallest(3).index,
        *final["error"].nlargest(2).index,
        *final["rejected"].nlargest(2).index,
        *final.index[final["missed"]],
    ]
    refused = [
        f"- {mix}, in {size:,} of its runs: {why}" for mix, (size, why) in refusals.iterrows()
    ]
    misses = (
        f"At first {first['missed'].sum()} cells missed a mark, "
        f"and {final['missed'].sum()} of them did so again on new seeds."
    )
    return "\n\n".join(
        [
            f"There are {first['mix'].nunique()} mixes and {len(first)} cells. Average coverage is "
            f"{first['covered'].mean():.1%}. The instrument was refuted in "
            f"{first.groupby('mix')['refuted'].first().mean():.1%} of the runs. "
            f"{misses} The worst cells are:",
            shown(final.loc[list(dict.fromkeys(worst))]),
            "\n".join(["Refused:", "", *refused]) if refused else "No replication was refused.",
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("study-results"))
    parser.add_argument("--arms", action="store_true", help="run the mixes with several arms")
    args = parser.parse_args()
    mixes, learners = (arms_mixes(), []) if args.arms else (all_mixes(), LEARNERS)
    name = "arm-combinations" if args.arms else "combinations"
    batches = [(own, n) for own, n in ((mixes, 300), (learners, 100)) if own]
    parts = [run(own, n, args.folder, 0, args.jobs, name) for own, n in batches]
    first = pd.concat([table for table, _ in parts], ignore_index=True)
    print(shown(first), flush=True)
    final = first.set_index(["mix", "figure"])
    missing = set(first["mix"][first["missed"]])
    if again := [mix for mix in [*mixes, *learners] if name_of(mix) in missing]:
        parts.append(run(again, 1000, args.folder, 1, args.jobs, name))
        second = parts[-1][0].set_index(["mix", "figure"])
        missed = second.index.intersection(final.index[final["missed"]])
        final.loc[missed] = second.loc[missed]
    refused = pd.concat([refusals for _, refusals in parts])
    text = report(first, final.reset_index(), refused)
    print(text)
    PAGE.write_text(replace_block(PAGE.read_text("utf-8"), name, text), "utf-8")


if __name__ == "__main__":
    main()
