"""Tables that show whether the figures can be trusted, and the findings drawn from them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.numbers import percent
from ivotr.errors import IvotrWarning, OverlapWarning, WeakInstrumentWarning, count, warn
from ivotr.frames.binary import Coding
from ivotr.inference.estimate import Estimate
from ivotr.nuisance.model import Key
from ivotr.results.analysis import Analysis
from ivotr.scores.values import ZERO

WEAK_F = 10
EXTREME_CHANCE = 0.01
IMBALANCE = 0.1
DOMINANT_ROWS = 5
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Finding:
    """A note for the summary. With a `category`, it is also given as a warning."""

    message: str
    category: type[Warning] | None = IvotrWarning


def give_warnings(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.category is not None:
            warn(finding.message, finding.category)


def assigned(analysis: Analysis) -> tuple[Coding, Array, Array]:
    """Give the variable that weighting rests on, its values, and its modelled probability."""
    study = analysis.study
    key, coding, values = "instrument", study.instrument, study.s
    if values is None:
        key, coding, values = "treatment", study.treatment, study.t
    assert coding is not None and values is not None
    return coding, values, analysis.nuisance.model(Key(key)).values.value


def _inverse_chance(values: Array, chance: Array) -> Array:
    return 1 / np.maximum(np.where(values == 1, chance, 1 - chance), ZERO)


def _extreme(chance: Array) -> Array:
    return (chance <= EXTREME_CHANCE) | (chance >= 1 - EXTREME_CHANCE)


def overlap_table(analysis: Analysis) -> pd.DataFrame:
    coding, values, chance = assigned(analysis)
    weights = analysis.rows.weights * _inverse_chance(values, chance)
    rows = []
    for level in (0, 1):
        own, mass = chance[values == level], weights[values == level]
        figures = (
            own.min(),
            np.median(own),
            own.max(),
            _extreme(own).sum(),
            mass.sum() ** 2 / (mass @ mass),
        )
        rows.append((coding.says(level), len(own), *figures))
    names = ["arm", "rows", "min", "median", "max", "rows_extreme", "effective_rows"]
    return pd.DataFrame(rows, columns=names)


def delta_table(analysis: Analysis) -> pd.DataFrame:
    delta = analysis.nuisance.model(Key("delta")).values.value
    mean = analysis.rows.mean(delta)
    figures = {
        "min": delta.min(),
        "mean": mean,
        "max": delta.max(),
        "rows_floored": int(analysis.scores.floored.sum()),
        "rows_other_sign": int((delta * np.sign(mean) < -ZERO).sum()),
    }
    return pd.DataFrame([figures])


def balance_table(analysis: Analysis) -> pd.DataFrame:
    """Give each covariate's standardised difference in means between the arms."""
    _, values, chance = assigned(analysis)
    design, weights = analysis.study.covariates, analysis.rows.weights
    spread = np.linalg.norm(np.linalg.inv(design.rotation), axis=0)
    table = {"term": list(design.recipe.names)}
    for name, mass in (
        ("difference", weights),
        ("weighted_difference", weights * _inverse_chance(values, chance)),
    ):
        on, off = mass * values, mass * (1 - values)
        table[name] = (on / on.sum() - off / off.sum()) @ design.values / spread
    return pd.DataFrame(table)


def influence_table(analysis: Analysis, values: Mapping[str, Estimate]) -> pd.DataFrame:
    """List the rows that add most to each value's variance."""
    rows = []
    for name, value in values.items():
        squares = value.influence**2
        top = np.argpartition(-squares, min(DOMINANT_ROWS, len(squares)) - 1)[:DOMINANT_ROWS]
        total = squares.sum() if value.se else np.inf
        rows += [
            (name, analysis.study.index[i], squares[i] / total)
            for i in top[np.argsort(-squares[top])]
        ]
    return pd.DataFrame(rows, columns=["regime", "row", "variance_share"])


def range_table(values: Mapping[str, Estimate]) -> pd.DataFrame:
    rows = [(name, v.estimate, not -1e-6 <= v.estimate <= 1 + 1e-6) for name, v in values.items()]
    return pd.DataFrame(rows, columns=["regime", "estimate", "outside_0_1"])


def design_findings(analysis: Analysis) -> Iterator[Finding]:
    """Find trouble with overlap, balance, known probabilities and the number of clusters."""
    coding, values, chance = assigned(analysis)
    rows, role = analysis.rows, "treatment" if analysis.study.s is None else "instrument"
    if extreme := int(_extreme(chance).sum()):
        yield Finding(
            f"Poor overlap: P({coding.says()}) runs from {chance.min():.3f} to {chance.max():.3f}, "
            f"and is within {EXTREME_CHANCE} of 0 or 1 in {count(extreme)}. Figures there rest on "
            "the models or on a few large weights. Drop those rows, or merge rare levels.",
            OverlapWarning,
        )
    if "instrument" in analysis.study.known:
        gap = analysis.mean(analysis.scores.fitted("instrument") - values)
        if abs(gap.estimate) > 5 * gap.se:
            yield Finding(
                f"The known P({coding.says()}) averages {rows.mean(chance):.3f}, but the share in "
                f"the data is {rows.mean(values):.3f}. If it is wrong, the figures rest on the "
                "other models. Check which level it refers to."
            )
    balance = balance_table(analysis)
    gaps = balance["weighted_difference"].abs()
    mass = rows.by_unit(rows.weights * _inverse_chance(values, chance))
    noise = 2 * np.linalg.norm(mass) / mass.sum()  # A difference's standard error, roughly.
    if len(gaps) and gaps.max() > max(IMBALANCE, 3 * noise):
        yield Finding(
            f"After weighting, {balance['term'][gaps.idxmax()]} still differs by {gaps.max():.2f} "
            f"standard deviations across {coding.name}, so its model may be wrong and the "
            f"figures biased. Try nuisance={{'{role}': 'boosting'}}, or a formula with more terms."
        )
    if rows.clusters is not None and rows.units < FEW_CLUSTERS:
        yield Finding(
            f"There are only {rows.units} clusters, and below {FEW_CLUSTERS} the intervals "
            "are too narrow. Read them with caution, or cluster at a finer level if that is valid."
        )


def baseline_findings(analysis: Analysis) -> Iterator[Finding]:
    """Find extreme weights in a rule that ignores the confounding that its instrument handles."""
    scores = analysis.scores
    chance = np.abs(scores.signed_chance().value)
    if unlikely := int((chance < EXTREME_CHANCE).sum()):
        yield Finding(
            f"The treatment received has a modelled chance below {EXTREME_CHANCE} in "
            f"{count(unlikely)}, which sway the rule with weights of up to "
            f"{1 / max(chance.min(), scores.least_chance):,.0f}. Try fewer terms, as in "
            "nuisance={'treatment': '~ 1'}.",
            OverlapWarning,
        )


def first_stage_findings(analysis: Analysis) -> Iterator[Finding]:
    stage, instrument = analysis.first_stage, analysis.study.instrument
    assert instrument is not None
    if stage.estimate < 0:
        yield Finding(
            f"encouraged= names {instrument.says()}, but that lowers treatment by "
            f"{-stage.estimate:.3f} (SE {stage.se:.3f}). A complier rule would be reversed. Check "
            "the level, or leave encouraged= out."
        )
    if stage.f_statistic < WEAK_F:
        yield Finding(
            f"Weak instrument: the first-stage F is {np.floor(10 * stage.f_statistic) / 10:.1f}, "
            f"below {WEAK_F}. Estimates may be far off, the usual intervals do not hold, and a "
            "rule is mostly noise. Rely on robust_set('all', 'none'), or get more data.",
            WeakInstrumentWarning,
        )


def delta_findings(analysis: Analysis) -> Iterator[Finding]:
    table = delta_table(analysis).iloc[0]
    study = analysis.study
    assert study.instrument is not None
    moved = f"P({study.treatment.says()})" if study.treatment else "the chance of treatment"
    span = (
        f"By the covariates, {study.instrument.name} moves {moved} by {table['min']:.3f} to "
        f"{table['max']:.3f}"
    )
    floored, opposed = int(table["rows_floored"]), int(table["rows_other_sign"])
    if floored:
        other = f" It has the other sign in {count(opposed)}." if opposed else ""
        yield Finding(
            f"{span}, which was floored in {count(floored)} near 0.{other} Population figures "
            "there are extrapolated from other rows. target='compliers' avoids that."
        )
    elif opposed:
        yield Finding(
            f"{span}, with the other sign in {count(opposed)}. That is noise, or there are defiers "
            f"and complier figures fail. Check {study.instrument.name} in those rows."
        )
    least, delta = analysis.scores.steady_floor, analysis.nuisance.model(Key("delta")).values.value
    if not floored and (raised := int((np.abs(delta) < least).sum())):
        yield Finding(
            f"In {count(raised)}, {study.instrument.name} moves {moved} by less than can be "
            f"measured well, and {least:.2f} is used. delta_floor=0 turns that off.",
            None,
        )
    if "delta" in analysis.study.known and analysis.has_first_stage:
        stage = analysis.first_stage
        if table["mean"] * stage.estimate < 0 and stage.f_statistic > WEAK_F:
            yield Finding(
                f"The known effect of {study.instrument.name} on {moved} has the opposite sign "
                "to that in the data, so "
                "population figures are unreliable. Check which level it refers to."
            )


def value_findings(analysis: Analysis, values: Mapping[str, Estimate]) -> Iterator[Finding]:
    """Find values, given before cost, that a few rows dominate or that are impossible."""
    shares = influence_table(analysis, values).groupby("regime")["variance_share"].sum()
    if len(analysis.rows) >= 40 * DOMINANT_ROWS and len(shares) and shares.max() > 0.5:
        yield Finding(
            f"{DOMINANT_ROWS} rows give {percent(min(shares.max(), 1))} of the variance for "
            f"'{shares.idxmax()}', so its interval is fragile. Look at them in "
            "diagnostics()['influence']."
        )
    if analysis.study.binary and analysis.has_levels:
        table = range_table(values)
        for name, estimate, _ in table[table["outside_0_1"]].head(1).itertuples(index=False):
            check = " Compare it with ivotr.bounds()." if analysis.has_first_stage else ""
            yield Finding(
                f"The value of '{name}' is {estimate:.3f}, outside 0 to 1 for a binary outcome. "
                f"That is noise, or an assumption fails.{check}"
            )
