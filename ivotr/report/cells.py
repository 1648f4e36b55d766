"""The tables of a summary, as cells of text."""

from collections.abc import Iterator
from typing import Any

from ivotr.core.numbers import number_format, p_value, percent, write
from ivotr.engine.analysis import Analysis
from ivotr.engine.bounding import Bounding
from ivotr.engine.headline import CONTRASTS, LOTTERY, Headline, main_regimes
from ivotr.engine.results import Results
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import COMPLIERS
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import Interval, shared_format
from ivotr.report.context import measure_name
from ivotr.report.document import Table


def percent_level(level: float) -> str:
    return f"{100 * level:g}%"


def interval(low: float, high: float, spec: str) -> str:
    return f"[{write(low, spec)}, {write(high, spec)}]"


def is_identical(difference: Estimate) -> bool:
    return difference.se == 0 and difference.estimate == 0


def figures(estimate: Estimate, spec: str, level: float) -> list[str]:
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
        shown = [(name, headline.label(name), value) for name, value in headline.values.items()]
        shown += [(k, headline.other_label(k), v) for k, v in headline.other_values.items()]
        rows = [
            [name, percent(headline.shares[k]), *figures(value, spec, level)]
            for k, name, value in shown
        ]
        yield Table([f"{measure_name(analysis)} under", headline.words.share, *columns], rows)
    rows = [
        [headline.label(n), *_difference_cells(d, spec, level)]
        for n, d in headline.differences.items()
    ]
    if (effect := headline.among_compliers) is not None:
        rows.append(["  among compliers", *_difference_cells(effect, spec, level)])
    compared = headline.comparisons_with_practice
    rows += [[name, *_difference_cells(each, spec, level)] for name, each in compared.items()]
    yield Table([f"Difference{analysis.estimand.locality.qualifier}", *columns, "Pr(>|z|)"], rows)


def in_place_of(difference: Estimate | None) -> str:
    """Give the word that stands for a difference with no figures, or else nothing."""
    return "not compared" if difference is None else "identical" * is_identical(difference)


def _difference_cells(difference: Estimate | None, spec: str, level: float) -> list[str]:
    if difference is None or is_identical(difference):
        return [in_place_of(difference), "", "", ""]
    return [*figures(difference, spec, level), p_value(difference.pvalue)]


def robust_table(results: Results, level: float) -> Table:
    backend, headline = results.backend, results.headline
    regimes = main_regimes(backend)
    if LOTTERY in headline.shares:
        regimes[LOTTERY] = backend.constant(headline.shares[LOTTERY])
    pairs: dict[str, tuple[Any, Any]] = {}
    if results.analysis.estimand.for_target(COMPLIERS).has(Quantity.LEVELS):
        pairs |= {name: (regime, None) for name, regime in regimes.items()}
    pairs |= {
        k: (regimes[a], regimes[b]) for k, (a, b) in CONTRASTS.items() if k in headline.differences
    }
    sets = {headline.label(name): backend.robust_set(*pair, level) for name, pair in pairs.items()}
    rows = [[name, "identical" if s.intervals == ((0, 0),) else str(s)] for name, s in sets.items()]
    return Table(
        ["Among compliers", f"{percent_level(level)} set, valid for a weak instrument"], rows
    )


def bounds_table(bounding: Bounding, level: float) -> Table:
    return interval_table(
        f"{measure_name(bounding.analysis)}, bounds under", bounding.values, level
    )


def interval_table(heading: str, bounds: dict[str, Interval], level: float) -> Table:
    spec = shared_format(end for bound in bounds.values() for end in (bound.lower, bound.upper))
    rows = [
        [
            name,
            *(f"{write(end.estimate, spec)} ({write(end.se, spec)})" for end in (b.lower, b.upper)),
            interval(*b.conf_int(level), spec),
        ]
        for name, b in bounds.items()
    ]
    return Table([heading, "Lower (SE)", "Upper (SE)", f"{percent_level(level)} interval"], rows)
