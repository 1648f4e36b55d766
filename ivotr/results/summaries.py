"""Lay out the summary of an evaluation or a fit."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import pandas as pd

from ivotr.core.arrays import Array
from ivotr.core.numbers import number_format, p_value, percent, write
from ivotr.inference.estimate import Estimate
from ivotr.report.document import Table
from ivotr.results.analysis import Analysis
from ivotr.results.diagnostics import WEAK_F
from ivotr.results.headline import ALL, CONTRASTS, LEARNED, NONE, Headline, measure_name

MOST_MODIFIERS = 5
FEW_ROWS = 20
UNSTABLE = 0.85


def shared_format(estimates: Iterable[Estimate]) -> str:
    """Pick one format for a table, led by its larger errors."""
    listed = list(estimates)
    largest = max((each.se for each in listed), default=0.0)
    return number_format([largest], [each.estimate for each in listed])


def percent_level(level: float) -> str:
    return f"{100 * level:g}%"


def interval(low: float, high: float, spec: str) -> str:
    return f"[{write(low, spec)}, {write(high, spec)}]"


def is_identical(difference: Estimate) -> bool:
    return difference.se == 0 and difference.estimate == 0


def _cells(estimate: Estimate, spec: str, level: float) -> list[str]:
    # A small error keeps its own digits, so that it is never shown as 0.
    own = number_format([estimate.se]) if 0 < estimate.se < 5 * _resolution(spec) else spec
    return [
        write(estimate.estimate, own),
        write(estimate.se, own),
        interval(*estimate.conf_int(level), own),
    ]


def _resolution(spec: str) -> float:
    return 10.0 ** -int(spec[1:-1]) if spec.endswith("f") else 0.0


def value_tables(analysis: Analysis, headline: Headline, level: float) -> Iterator[Table]:
    columns = ["Estimate", "Std. Error", f"{percent_level(level)} interval"]
    spec = shared_format([*headline.values.values(), *headline.differences.values()])
    if headline.values:
        rows = [
            [headline.label(name), percent(headline.shares[name]), *_cells(value, spec, level)]
            for name, value in headline.values.items()
        ]
        share = "Encouraged" if headline.assigned else "Treated"
        yield Table([f"{measure_name(analysis)} under", share, *columns], rows)
    rows = [
        [headline.label(n), *_difference_cells(d, spec, level)]
        for n, d in headline.differences.items()
    ]
    if analysis.has_first_stage and not analysis.goal.compliers:
        everyone, nobody = (analysis.value(analysis.constant(d), "mr", True) for d in (1.0, 0.0))
        rows.append(["  among compliers", *_difference_cells(everyone - nobody, spec, level)])
    yield Table(["Difference", *columns, "Pr(>|z|)"], rows)


def _difference_cells(difference: Estimate, spec: str, level: float) -> list[str]:
    if is_identical(difference):
        return ["identical", "", "", ""]
    return [*_cells(difference, spec, level), p_value(difference.pvalue)]


def is_weak(analysis: Analysis) -> bool:
    return analysis.has_first_stage and analysis.first_stage.f_statistic < WEAK_F


def robust_table(analysis: Analysis, headline: Headline, level: float) -> Table:
    regimes = headline.regimes
    pairs = {name: (decisions, None) for name, decisions in regimes.items()} | {
        name: (regimes[a], regimes[b]) for name, (a, b) in CONTRASTS.items() if a in regimes
    }
    sets = {name: analysis.robust_set(a, b, level) for name, (a, b) in pairs.items()}
    rows = [[name, "identical" if s.intervals == ((0, 0),) else str(s)] for name, s in sets.items()]
    return Table(
        ["Among compliers", f"{percent_level(level)} set, valid for a weak instrument"], rows
    )


def modifier_table(modifiers: pd.DataFrame, values: Array) -> Table:
    """Tabulate the modifiers, or the clearest of many. `values` are their model columns."""
    modifiers = modifiers.assign(rows=[len(values), *map(_rows_apart, values.T)])
    heading, count = "Effect modifiers", len(modifiers) - 1
    if count > MOST_MODIFIERS:
        # A term that rests on a few rows can have a large z by luck, so it does not lead.
        size = modifiers["statistic"].abs().round(6).where(modifiers["rows"] >= FEW_ROWS, -1)
        modifiers = modifiers.loc[size.iloc[1:].nlargest(MOST_MODIFIERS).index]
        heading += f", top {MOST_MODIFIERS} of {count:,}"
    rows = []
    for row in modifiers.itertuples():
        spec = number_format([row.std_error], [row.estimate])
        figures = [write(row.estimate, spec), write(row.std_error, spec)]
        name = row.term if row.rows >= min(FEW_ROWS, len(values)) else f"{row.term} (n={row.rows})"
        rows.append([name, *figures, write(row.statistic, ".2f"), p_value(row.p_value)])
    return Table([heading, "Estimate", "Std. Error", "z value", "Pr(>|z|)"], rows)


def _rows_apart(column: Array) -> int:
    """Count the rows that differ from the commonest extreme: a dummy's rarer side."""
    return int(min((column != column.min()).sum(), (column != column.max()).sum()))


def modifier_notes(count: int) -> list[str]:
    if count <= MOST_MODIFIERS:
        return []
    return [
        f"The modifiers shown have the largest z of {count:,}, so their p-values flatter them. "
        "effect_modifiers() has all."
    ]


def verdict(analysis: Analysis, headline: Headline, level: float) -> str:
    """Say plainly whether the learned rule beats treating everyone alike."""
    goal = analysis.goal
    if is_weak(analysis):
        return "The instrument is too weak to show that the rule beats treating everyone alike."
    verb = "encouraging" if headline.assigned else "treating"
    rivals = {
        f"{verb} {'all' if b == ALL else 'none'}": headline.differences[name]
        for name, (a, b) in CONTRASTS.items()
        if a == LEARNED and (b == NONE or goal.budget is None or goal.budget == 1)
    }
    gains = {name: d if goal.maximize else -d for name, d in rivals.items()}
    clear = f"(p < {1 - level:g})"
    if worse := [name for name, gain in gains.items() if gain.conf_int(level)[1] < 0]:
        return f"The rule does clearly worse than {' and '.join(worse)} {clear}. Do not use it."
    if same := [name for name, gain in gains.items() if is_identical(gain)]:
        return f"The data give no reason to personalise: the rule is the same as {same[0]}."
    if unbeaten := [name for name, gain in gains.items() if gain.conf_int(level)[0] <= 0]:
        return (
            "The data do not show that the rule beats treating everyone alike: it is not clearly "
            f"better than {' or '.join(unbeaten)}."
        )
    return f"The rule does better than {' and '.join(gains)} {clear}."


def crossfit_note(folds: int, repeats: int, agreement: float) -> str:
    splits = f"{repeats} splits into {folds} folds" if repeats > 1 else f"{folds} folds"
    note = (
        f"The rule's figures are cross-fitted: rules learned without each row decide it ({splits})."
    )
    if agreement >= UNSTABLE:
        return note
    return (
        f"{note} They differ from the rule above in {percent(1 - agreement)} of decisions, so read "
        "its details with caution. See stability()."
    )
