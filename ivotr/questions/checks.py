"""The table of checks, with a plain verdict for each."""

import math
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from ivotr.checks.registry import all_rows
from ivotr.checks.row import CheckRows, Inapplicable, Row
from ivotr.core.numbers import p_value, significant
from ivotr.engine.results import Results
from ivotr.report.answers import Answer, document
from ivotr.report.document import Table

PASSES, FAILS, DOES_NOT_APPLY = "passes", "fails", "does not apply"


def checks(
    results: Results, placebos: Sequence[str], level: float, for_a_report: bool = False
) -> Answer:
    return tabulated(results, all_rows(results, placebos), level, for_a_report)


def tabulated(
    results: Results, found: CheckRows, level: float, for_a_report: bool = False
) -> Answer:
    """A report names no row of the data, and leaves out the checks that do not apply."""
    if for_a_report:
        found = (replace(row, points_to="") for row in found if isinstance(row, Row))
    records = [_record(row, level) for row in found]
    table = pd.DataFrame(records, columns=["term", "estimate", "p_value", "verdict", "meaning"])
    rows = [
        [
            name,
            "" if math.isnan(x) else significant(x, 3),
            "" if math.isnan(p) else p_value(p),
            verdict,
        ]
        for name, x, p, verdict, _ in records
    ]
    instrument, outcome, treatment = map(
        results.analysis.study.name_of, ("instrument", "outcome", "treatment")
    )
    explained = table.groupby("meaning", sort=False)["term"].agg(list)
    lines = [
        "A pass proves nothing. These checks can miss a small violation, and none can show that "
        f"{instrument} reaches {outcome} only through {treatment}, or that it is random in what "
        "was not measured. With so many, one may also fail by chance.",
        *(f"{_subject(names)}. {meaning}" for meaning, names in explained.items()),
    ]
    printed = Table(["Check", "Figure", "p-value", "Verdict"], rows)
    return table, document(results, f"Checks of {instrument} as an instrument", printed, lines)


def _subject(names: list[str]) -> str:
    """Name the checks that share a meaning. "Strength: a" and "Strength: b" are just "Strength"."""
    if len(names) == 1:
        return names[0]
    return "; ".join(dict.fromkeys(name.partition(":")[0] for name in names))


def _record(row: Row | Inapplicable, level: float) -> tuple[str, float, float, str, str]:
    if isinstance(row, Inapplicable):
        return row.name, math.nan, math.nan, DOES_NOT_APPLY, f"Does not apply: {row.reason}."
    if row.fails is None and math.isnan(row.p_value):
        reason = "Does not apply: there are too few units for it."
        return row.name, row.figure, math.nan, DOES_NOT_APPLY, reason
    fails = row.p_value < 1 - level if row.fails is None else row.fails
    further = [row.points_to, row.if_it_fails if fails else ""]
    meaning = " ".join([f"The figure is {row.figure_is}.", *filter(None, further)])
    return row.name, row.figure, row.p_value, FAILS if fails else PASSES, meaning
