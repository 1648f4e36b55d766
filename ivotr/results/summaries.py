"""Lay out the summary of an evaluation or a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pandas as pd

from ivotr.core.numbers import number_format, p_value, percent, write
from ivotr.inference.estimate import Estimate
from ivotr.report.document import Table
from ivotr.results.analysis import Analysis
from ivotr.results.diagnostics import WEAK_F
from ivotr.results.headline import ALL, CONTRASTS, LEARNED, NONE, Headline, measure_name

MOST_MODIFIERS = 12
ESTIMATE_COLUMNS = ["Estimate", "Std. Error", "95% interval"]


def shared_format(estimates: Iterable[Estimate]) -> str:
    """Pick one format for a table, led by its larger errors."""
    listed = list(estimates)
    largest = max((each.se for each in listed), default=0.0)
    return number_format([largest], [each.estimate for each in listed])


def interval(low: float, high: float, spec: str) -> str:
    return f"[{write(low, spec)}, {write(high, spec)}]"


def is_identical(difference: Estimate) -> bool:
    return difference.se == 0 and difference.estimate == 0


def _cells(estimate: Estimate, spec: str) -> list[str]:
    # A small error keeps its own digits, so that it is never shown as 0.
    own = number_format([estimate.se]) if 0 < estimate.se < 5 * _resolution(spec) else spec
    return [
        write(estimate.estimate, own),
        write(estimate.se, own),
        interval(*estimate.conf_int(), own),
    ]


def _resolution(spec: str) -> float:
    return 10.0 ** -int(spec[1:-1]) if spec.endswith("f") else 0.0


def value_tables(analysis: Analysis, headline: Headline) -> Iterator[Table]:
    spec = shared_format([*headline.values.values(), *headline.differences.values()])
    if headline.values:
        rows = [
            [headline.label(name), percent(headline.shares[name]), *_cells(value, spec)]
            for name, value in headline.values.items()
        ]
        share = "Encouraged" if headline.assigned else "Treated"
        yield Table([f"{measure_name(analysis)} under", share, *ESTIMATE_COLUMNS], rows)
    rows = [
        [headline.label(n), *_difference_cells(d, spec)] for n, d in headline.differences.items()
    ]
    yield Table(["Difference", *ESTIMATE_COLUMNS, "Pr(>|z|)"], rows)


def _difference_cells(difference: Estimate, spec: str) -> list[str]:
    if is_identical(difference):
        return ["identical", "", "", ""]
    return [*_cells(difference, spec), p_value(difference.pvalue)]


def is_weak(analysis: Analysis) -> bool:
    return analysis.has_first_stage and analysis.first_stage.f_statistic < WEAK_F


def robust_table(analysis: Analysis, headline: Headline) -> Table:
    regimes = headline.regimes
    pairs = {name: (decisions, None) for name, decisions in regimes.items()} | {
        name: (regimes[a], regimes[b]) for name, (a, b) in CONTRASTS.items() if a in regimes
    }
    sets = {name: analysis.robust_set(a, b, 0.95) for name, (a, b) in pairs.items()}
    rows = [[name, "identical" if s.intervals == ((0, 0),) else str(s)] for name, s in sets.items()]
    return Table(["Among compliers", "95% set, valid for a weak instrument"], rows)


def modifier_table(modifiers: pd.DataFrame) -> Table:
    rows = []
    for row in modifiers.head(MOST_MODIFIERS + 1).itertuples():
        spec = number_format([row.std_error], [row.estimate])
        figures = [
            write(row.estimate, spec),
            write(row.std_error, spec),
            write(row.statistic, ".2f"),
        ]
        rows.append([row.term, *figures, p_value(row.p_value)])
    if len(modifiers) > len(rows):
        rows.append([f"and {len(modifiers) - len(rows):,} more", "", "", "", ""])
    return Table(["Effect modifiers", "Estimate", "Std. Error", "z value", "Pr(>|z|)"], rows)


def verdict(analysis: Analysis, headline: Headline) -> str:
    """Say plainly whether the learned rule beats treating everyone alike."""
    goal = analysis.goal
    if is_weak(analysis):
        return "The instrument is too weak to show that the rule beats treating everyone alike."
    rivals = {b: headline.differences[name] for name, (a, b) in CONTRASTS.items() if a == LEARNED}
    if goal.budget is not None and goal.budget < 1:
        del rivals[ALL]
    verb = "encouraging" if headline.assigned else "treating"
    words = {NONE: f"{verb} none", ALL: f"{verb} all"}
    unbeaten = [
        words[n] for n, d in rivals.items() if (d.ci_low if goal.maximize else -d.ci_high) <= 0
    ]
    if unbeaten:
        return (
            "The data do not show that the rule beats treating everyone alike: it is not clearly "
            f"better than {' or '.join(unbeaten)}."
        )
    return f"The rule does better than {' and '.join(map(words.__getitem__, rivals))} (p < 0.05)."
