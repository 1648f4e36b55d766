"""A study carried to another population: its estimates, warnings, balance and sentences."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ivotr.checks import extrapolation
from ivotr.core.arrays import Array, moments
from ivotr.core.notes import Note, NoteKind
from ivotr.core.numbers import percent, significant, write
from ivotr.core.thresholds import WEAK_F
from ivotr.core.tracked import Tracked
from ivotr.engine.headline import ALL, CONTRASTS, LEARNED, LOTTERY, NONE, Headline, label
from ivotr.engine.means import IMPOSSIBLE, is_outside, outcome_range
from ivotr.engine.results import Results
from ivotr.engine.transport import Carried, Transport
from ivotr.errors import OverlapWarning, WeakInstrumentWarning, count, joined
from ivotr.estimands.identification import Quantity
from ivotr.inference.estimate import Estimate, z_statistic
from ivotr.nuisance.entropy_balancing import Balanced
from ivotr.report import context
from ivotr.report.answers import Answer
from ivotr.report.document import Document, Table

FEW_LEFT = 0.1  # Our choice: of the study's effective size. Errors are then three times as large.
OVER_BUDGET = 1.05  # Our choice: the multiple of a budget that gets a warning.

LITTLE_OVERLAP = NoteKind(
    "population-overlap",
    "Weighted to the population, the study has an effective size of {size:,.0f}, which is "
    "{share:percent} of its own. The populations differ most in {column}. The figures rest on few "
    "people, and lean on the models.",
    OverlapWarning,
)
WEAK_THERE = NoteKind(
    "population-weak-instrument",
    "Weighted to the population, the first stage has F = {f}. The instrument is weak for people "
    "like those, so the transported figures may be far off.",
    WeakInstrumentWarning,
)
BUDGET_PASSED = NoteKind(
    "population-over-budget",
    "The rule kept to a budget of {budget:percent} in the study, but takes {share:percent} of the "
    "population. Learn it again with a smaller budget, if that one must hold there.",
)


def transported_headline(transport: Transport, learned: Carried | None) -> Headline:
    """Value any learned rule, treating all and treating none, and take their differences."""
    analysis, words = transport.analysis, transport.analysis.study.kind.words
    regimes = {} if learned is None else {LEARNED: learned}
    regimes |= {ALL: transport.constant(1.0), NONE: transport.constant(0.0)}
    values = {name: transport.value(each) for name, each in regimes.items()}
    shares = {name: share_treated(transport, each) for name, each in regimes.items()}
    gross = dict(values)
    if analysis.goal.cost:
        gross = {name: transport.value(each, net=False) for name, each in regimes.items()}
    if LEARNED in values and (budget := analysis.goal.budget) is not None and budget < 1:
        share = shares[LOTTERY] = shares[LEARNED]
        values[LOTTERY] = share * values[ALL] + (1 - share) * values[NONE]
    flagged = (out_of_range(transport, label(name, words), each) for name, each in gross.items())
    return Headline(
        words=words,
        shares=shares,
        values=values if analysis.has(Quantity.LEVELS) else {},
        differences={
            name: values[a] - values[b] for name, (a, b) in CONTRASTS.items() if {a, b} <= {*values}
        },
        gross=gross,
        assigned=False,
        over_practice={},
        among_compliers=None,
        impossible=next(filter(None, flagged), None),
        other_means=None,
        both_kinds=False,
    )


def share_treated(transport: Transport, regime: Carried) -> float:
    treat = regime.in_population
    return float(treat[0]) if np.ptp(treat) == 0 else transport.population.mean(treat)


def out_of_range(transport: Transport, name: str, gross: Estimate) -> Note | None:
    """Flag a mean, before cost, that the outcome cannot have."""
    low, high = outcome_range(transport.analysis)
    if transport.analysis.has(Quantity.LEVELS) and is_outside(gross.estimate, low, high):
        return IMPOSSIBLE(regime=name, value=gross.estimate, low=low, high=high)
    return None


def notes(transport: Transport, results: Results, headline: Headline) -> Iterator[Note]:
    analysis, balanced = transport.analysis, transport.balanced
    if (share := balanced.effective_size / _own_size(transport)) < FEW_LEFT:
        table = balance_frame(transport)
        column = table["term"].iloc[int(table["difference"].abs().argmax())]
        yield LITTLE_OVERLAP(size=balanced.effective_size, share=share, column=column)
    yield from extrapolation.notes(analysis.study, transport.population.table)
    if analysis.has(Quantity.FIRST_STAGE) and not results.backend.weak:
        stage = analysis.mean(analysis.scores.compliance() * balanced.u, Tracked(balanced.u))
        if (f := z_statistic(stage.estimate, stage.se) ** 2) < WEAK_F:
            yield WEAK_THERE(f=context.written_f(f))
    budget = analysis.goal.budget
    if budget is not None and headline.shares.get(LEARNED, 0) > OVER_BUDGET * budget:
        yield BUDGET_PASSED(budget=budget, share=headline.shares[LEARNED])
    yield from filter(None, [headline.impossible])


def _own_size(transport: Transport) -> float:
    x, rows = transport.balanced.x, transport.analysis.rows
    return Balanced(x, np.ones(len(x)), rows).effective_size


def population_line(transport: Transport) -> str:
    details = "; ".join(transport.population.description)
    return count(len(transport.target)) + (f" ({details})" if details else "")


def facts(transport: Transport, results: Results) -> list[str]:
    size = transport.balanced.effective_size
    return [
        *context.facts(results.backend),
        f"Population: {population_line(transport)}",
        f"Effective size of the study, weighted to it: {size:,.0f} "
        f"({percent(size / results.backend.size)} of its rows)",
    ]


def balance_frame(transport: Transport) -> pd.DataFrame:
    """Give each term's mean and spread in the study, before and after weighting.

    A difference is the study's mean less the population's, in the study's standard deviations.
    """
    terms, shown = transport.terms, slice(transport.terms.given)
    ours, theirs = terms.in_study[:, shown], terms.in_population[:, shown]
    before, spread = moments(ours, transport.analysis.rows.weights)
    after, spread_after = moments(ours, transport.balanced.shares)
    wanted, spread_wanted = moments(theirs, transport.population.shares)

    def over(top: Array, bottom: Array) -> Array:
        return top / np.where(bottom > 1e-6 * spread, bottom, np.nan)

    table = pd.DataFrame(
        {
            "term": terms.names[shown],
            "population": wanted,
            "study": before,
            "weighted": after,
            "difference": over(before - wanted, spread),
            "weighted_difference": over(after - wanted, spread).round(6) + 0.0,
            "sd_ratio": over(spread, spread_wanted),
            "weighted_sd_ratio": over(spread_after, spread_wanted),
        }
    )
    return table[np.ptp(ours, axis=0) > 0].reset_index(drop=True)


def balance_table(transport: Transport, results: Results) -> Answer:
    table = balance_frame(transport)

    def cells(row: Mapping[str, float]) -> Iterator[str]:
        yield from (significant(round(row[k], 9), 4) for k in ("population", "study"))
        for name in ("difference", "weighted_difference", "sd_ratio", "weighted_sd_ratio"):
            yield "" if np.isnan(row[name]) else write(row[name], ".2f")

    header = ["Mean", "Population", "Study", "Difference", "after", "SD ratio", "after"]
    rows = [[str(row["term"]), *cells(dict(row))] for _, row in table.iterrows()]
    lines = [
        "A difference is the study's mean less the population's, in the study's standard "
        "deviations. A ratio is the study's standard deviation over the population's. Each is "
        "given before and after weighting.",
        "The weights make the means equal by construction, which shows nothing of the rest of the "
        "distribution. If a ratio stays far from 1, add that covariate's square to the formula.",
        *added_terms_sentences(transport),
    ]
    names = context.names(transport.analysis)
    title = "Balance of the study against the population"
    return table, Document(
        title, facts(transport, results), [], [Table(header, rows)], lines, names
    )


def added_terms_sentences(transport: Transport) -> Iterator[str]:
    if added := len(transport.terms.names) - transport.terms.given:
        yield (
            f"The weights also balance {count(added, 'column')} of splines, thresholds or "
            "interactions that the default models added."
        )


def assumption(transport: Transport) -> str:
    inputs = transport.terms.inputs
    given = joined(inputs) if len(inputs) <= context.MOST_NAMED else f"the {len(inputs)} covariates"
    means = ""
    if transport.analysis.has(Quantity.LEVELS):
        means = (
            " Its means assume more: that such people would also have the same mean outcome under "
            "each regime."
        )
    return (
        f"Transport assumes that, among people alike in {given}, the average effect is the same in "
        f"the population as in the study, which the data cannot check.{means}"
    )


def sentences_of(transport: Transport, results: Results, level: float) -> Sequence[str]:
    """Give the summary's notes that are no warnings."""
    analysis, own = transport.analysis, results.headline
    effect = analysis.average_effect(analysis.estimand.target, net=True)
    lines = [
        f"In the study itself, {own.words.doing_everyone} as against {own.words.doing_nobody} "
        f"makes a difference of {effect.format(level=level)}.",
        assumption(transport),
        "The figures hold if either the weights or the scores' regressions, both linear in the "
        "balanced terms, are right. The errors count the sampling of both the study and the "
        "population, taken as independent.",
    ]
    if own.both_kinds:
        lines.append(
            "In the study, the two kinds of mean differ or one is impossible, so report the "
            "differences here, and not the means."
        )
    if analysis.study.assignment.labels:
        lines.append(
            "Strata are not balanced, so the effect must not differ by them beyond the covariates, "
            "unless the population has the same mix."
        )
    if LEARNED in own.shares and 0 < own.shares[LEARNED] < 1:
        lines.append(
            "The rule is the study's, and so is the share of rows written beside it. The tables "
            "have its share of the population, and its cross-fitted figures there."
        )
    return [
        *lines,
        *context.cost_sentences(analysis),
        context.assumptions(analysis),
        *context.data_sentences(results.backend),
    ]
