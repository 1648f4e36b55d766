"""The main estimates under other reasonable choices, and whether the conclusions depend on them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd

from ivotr.core.notes import Note
from ivotr.core.numbers import write
from ivotr.engine.headline import CONTRASTS, LEARNED, NONE, OVER_OBSERVED
from ivotr.engine.results import Results
from ivotr.errors import NotIdentifiedError, joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import COMPLIERS, POPULATION
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import shared_format
from ivotr.questions import adjustment
from ivotr.questions.average_effects import LATE, LOCAL_LINEAR, TWO_STAGE, two_stage_least_squares
from ivotr.questions.jumps import local_linear
from ivotr.report import cells
from ivotr.report.answers import Answer, document, effect_name
from ivotr.report.document import Table
from ivotr.report.sentences import sentence
from ivotr.report.tables import tidy_estimates

ATE, OTHER_MEANS = "Average effect (ate)", "Other kind of mean"
BANDWIDTHS = {"Half the bandwidth": 0.5, "Twice the bandwidth": 2.0}
Estimates = dict[str, Estimate]


@dataclass(frozen=True, eq=False)
class Variant:
    """Another analysis of the same data, with its notes; or the `reason` that it lacks figures."""

    results: Results | None
    notes: Sequence[Note] = ()
    reason: str = ""


def robustness(variants: Mapping[str, Variant], level: float) -> Answer:
    """The first of the `variants` is the analysis itself."""
    (own_name, own), *_ = variants.items()
    assert own.results is not None
    results, headline = own.results, own.results.headline
    columns = {
        name: _main_estimates(each.results) for name, each in variants.items() if each.results
    }
    lines = []
    if results.analysis.goal.cost:
        lines.append("The average effects are before cost. Any other row is net of it.")
    if (other := headline.other_means) is not None:
        moved = {headline.label(NONE), OVER_OBSERVED}
        columns[OTHER_MEANS] = {
            k: v + other.gap if k in moved else v for k, v in columns[own_name].items()
        }
        lines.append(
            f"The other kind of mean is means='{other.kind}'. It changes no difference between "
            "rules."
        )
    if (window := results.analysis.study.window) is not None:
        columns[LOCAL_LINEAR] = {LATE: local_linear(results.analysis, window)}
        lines.append(
            "Any bias correction's bandwidth is halved and doubled too. A wider bandwidth gives "
            "smaller errors, but can give a bias."
        )
    elif results.analysis.has(Quantity.FIRST_STAGE):
        columns[TWO_STAGE] = {LATE: two_stage_least_squares(results.analysis)}
        lines += adjustment.sentences(results.analysis, TWO_STAGE)
    return compared(variants, columns, lines, level)


def compared(
    variants: Mapping[str, Variant],
    columns: Mapping[str, Estimates],
    lines: list[str],
    level: float,
) -> Answer:
    """Tabulate the `columns` of estimates. The conclusion leads the notes, and `lines` end them."""
    results = next(iter(variants.values())).results
    assert results is not None
    conclusion = _conclusion(columns, results.headline.label(NONE), level)
    lines = [conclusion, *_about_variants(variants), *lines]
    frames = [
        tidy_estimates(each, level).assign(specification=name) for name, each in columns.items()
    ]
    frame = pd.concat(frames, ignore_index=True)
    frame.insert(0, "specification", frame.pop("specification"))
    title = f"The effect {effect_name(results.analysis)}, under other choices"
    return frame, document(results, title, _printed(columns), lines)


def _main_estimates(results: Results) -> Estimates:
    analysis, headline, found = results.analysis, results.headline, {}
    with suppress(NotIdentifiedError):  # With target="compliers", delta may be 0 somewhere.
        found[ATE] = analysis.average_effect(POPULATION)
    if analysis.has(Quantity.INSTRUMENT):
        found[LATE] = analysis.average_effect(COMPLIERS)
    gains = {k: v for k, v in headline.differences.items() if CONTRASTS[k][0] == LEARNED}
    found |= {headline.label(name): gain for name, gain in gains.items()}
    if headline.other_means is not None:
        if (observed := headline.comparisons_with_practice.get(OVER_OBSERVED)) is not None:
            found[OVER_OBSERVED] = observed
        found[headline.label(NONE)] = headline.values[NONE]
    return found


def _conclusion(columns: Mapping[str, Estimates], a_mean: str, level: float) -> str:
    """Say whether each interval is above 0, below it or across it in every column alike.

    If so, say whether an estimate is over one of its own standard errors from another. Say which
    have no other estimate to be compared with.
    """
    own, changed, spread = next(iter(columns.values())), [], []
    terms = [each for each in own if each != a_mean]
    if (alone := [each for each in terms if _stands_alone(each, columns)]) == terms:
        return (
            "Nothing could be compared: no other analysis gave these figures, so it is not known "
            "whether the conclusion depends on the choice of models."
        )
    untried = f" Nothing could be compared with {joined(map(repr, alone), 'or')}." if alone else ""
    for term in terms:
        found = {name: each[term] for name, each in columns.items() if term in each}
        by_sign: dict[str, list[str]] = {}
        for name, estimate in found.items():
            by_sign.setdefault(_sign(estimate, level), []).append(name.lower())
        if len(by_sign) > 1:
            verdicts = ", but ".join(
                f"{sign} under {joined(names)}" for sign, names in by_sign.items()
            )
            changed.append(f"'{term}' is {verdicts}")
        low, high = (end(each.estimate for each in found.values()) for end in (min, max))
        if high - low > own[term].se > 0 and term != OVER_OBSERVED:
            spec = shared_format([own[term]])
            spread.append(f"'{term}' runs from {write(low, spec)} to {write(high, spec)}")
    sizes = (
        f"Some estimates are over a standard error apart: {'; '.join(spread)}." if spread else ""
    )
    if changed:
        depends = f"The conclusion depends on the choice of models: {'; '.join(changed)}. {sizes}"
        return depends.strip() + untried
    same = (
        f"{'Where there is a comparison, the' if alone else 'The'} conclusion does not depend on "
        f"the choice of models: at {cells.percent_level(level)}, no estimate moves between clearly "
        "positive, clearly negative and unclear."
    )
    return (f"{same} But the size does. {sizes}" if spread else same) + untried


def _stands_alone(term: str, columns: Mapping[str, Estimates]) -> bool:
    """The other kind of mean only copies the effects, and the differences between rules."""
    names = (name for name, each in columns.items() if term in each)
    return sum(name != OTHER_MEANS or term == OVER_OBSERVED for name in names) < 2


def _sign(estimate: Estimate, level: float) -> str:
    low, high = estimate.conf_int(level)
    return (
        "clearly positive"
        if low > 0
        else "clearly negative"
        if high < 0
        else "not clearly different from 0"
    )


def _about_variants(variants: Mapping[str, Variant]) -> Iterator[str]:
    yield (
        "The default models are shrunk and gain terms as the data demand. The plain ones, "
        "adaptive=False, are fitted as the formula reads, and can be erratic with many covariates. "
        "Any model given in nuisance= is the same in both."
    )
    (_, own), *others = variants.items()
    known = {note.kind.code for note in own.notes}
    for name, each in others:
        if each.reason:
            yield f"{name}: {each.reason}"
        for note in (k for k in each.notes if k.kind.category and k.kind.code not in known):
            assert each.results is not None
            yield f"{name}: {sentence(note, each.results.analysis)}"


def _printed(columns: Mapping[str, Estimates]) -> Table:
    terms = dict.fromkeys(term for each in columns.values() for term in each)
    spec = shared_format(next(iter(columns.values())).values())

    def cell(estimate: Estimate | None) -> str:
        return (
            ""
            if estimate is None
            else f"{write(estimate.estimate, spec)} ({write(estimate.se, spec)})"
        )

    short = {OTHER_MEANS: "Other mean", TWO_STAGE: "2SLS"}
    if BANDWIDTHS.keys() & columns.keys():  # So many columns would not fit on a page.
        rows = [
            [f"  {name}", cell(each[term])] if name else [term, ""]
            for term in terms
            for name, each in [("", {}), *columns.items()]
            if not name or term in each
        ]
        return Table(["Under", "Estimate (SE)"], rows)
    rows = [[term, *(cell(each.get(term)) for each in columns.values())] for term in terms]
    return Table(["Estimate (SE)", *(short.get(name, name) for name in columns)], rows)
