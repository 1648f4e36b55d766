"""Several results in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ivotr.core.numbers import percent, write
from ivotr.core.options import check_level
from ivotr.errors import IvotrError
from ivotr.inference.estimate import Estimate
from ivotr.report.document import Document, Table
from ivotr.report.summary import Summary
from ivotr.results.evaluation import Evaluation
from ivotr.results.fit import Fit
from ivotr.results.headline import ALL, CONTRASTS, LEARNED, NONE, OBSERVED, measure_name
from ivotr.results.notes import names as names_in
from ivotr.results.summaries import is_identical, shared_format

_FACTS = ("Measure", "Method", "Rule", "Share treated", "Rows", "First-stage F")


def side_by_side(
    results: Mapping[str, Evaluation] | Sequence[Evaluation], level: float = 0.95
) -> Summary:
    """Set several fits or evaluations side by side, one column each.

    Parameters
    ----------
    results : dict of name to result, or list of results
    level : float
        For the notes' verdicts on each rule.

    Returns
    -------
    Summary
        Estimates with standard errors in parentheses, and every result's notes.

    Examples
    --------
    >>> trial = ivotr.simulation.paper_scenario(2, n=1000)
    >>> fits = {m: ivotr.fit("y ~ x1+x2 | a | z", trial, method=m) for m in ("owl", "mr")}
    >>> "| Estimate (SE) | owl | mr |" in ivotr.side_by_side(fits).as_markdown()
    True
    """
    check_level(level)
    if isinstance(results, Sequence):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(r, Evaluation) for r in results.values())
    ):
        raise IvotrError(
            "side_by_side needs a dict or list of one or more results of fit or evaluate."
        )
    names = list(map(str, results))
    columns = [_column(result) for result in results.values()]
    rows = [
        [term, *(column.get(term, "") for column in columns)]
        for term in (LEARNED, ALL, NONE, OBSERVED, *CONTRASTS, *_FACTS)
        if any(term in column for column in columns)
    ]
    formulas = _attributed(
        names, [[f"Formula: {r._analysis.study.formula}"] for r in results.values()]
    )
    notes = _attributed(names, [result._notes(level) for result in results.values()])
    table = Table(["Estimate (SE)", *names], rows)
    whole = tuple(name for result in results.values() for name in names_in(result._analysis))
    return Summary(Document("Treatment regimes compared", formulas, [], [table], notes, whole))


def _column(result: Evaluation) -> dict[str, str]:
    headline, facts = result._headline, result.glance().iloc[0]
    estimates = headline.values | headline.differences
    spec = shared_format(estimates.values())

    def cell(name: str, estimate: Estimate) -> str:
        if name in CONTRASTS and is_identical(estimate):
            return "identical"
        return f"{write(estimate.estimate, spec)} ({write(estimate.se, spec)})"

    column = {name: cell(name, estimate) for name, estimate in estimates.items()}
    column["Measure"] = measure_name(result._analysis) + (
        ", if encouraged" if headline.assigned else ""
    )
    column["Rows"] = f"{result.nobs:,}"
    if "first_stage_f" in facts:
        column["First-stage F"] = f"{facts['first_stage_f']:,.1f}"
    if isinstance(result, Fit):
        column |= {
            "Method": facts["method"],
            "Rule": facts["rule"],
            "Share treated": percent(facts["share_treated"]),
        }
    return column


def _attributed(names: list[str], lines: list[list[str]]) -> list[str]:
    """List each line once, led by the results that it belongs to unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for name, own in zip(names, lines):
        for line in own:
            owners.setdefault(line, []).append(name)
    return [
        line if len(by) == len(names) else f"{', '.join(by)}: {line}" for line, by in owners.items()
    ]
