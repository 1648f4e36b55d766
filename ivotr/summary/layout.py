"""Lay out the summary of an evaluation, a fit, bounds, or several results side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from ivotr.checks.agreement import agreement
from ivotr.checks.registry import bounds_notes
from ivotr.core.notes import Note, Rank
from ivotr.core.numbers import percent, write
from ivotr.core.thresholds import CLEAR_P
from ivotr.engine.analysis import Analysis
from ivotr.engine.bounding import Bounding
from ivotr.engine.headline import (
    ALL,
    CONTRASTS,
    LEARNED,
    LOTTERY,
    NONE,
    OBSERVED,
    OVER_OBSERVED,
    OVER_UNENCOURAGED,
    label,
)
from ivotr.engine.in_memory import InMemory
from ivotr.engine.record import RuleRecord
from ivotr.engine.results import Results
from ivotr.errors import count
from ivotr.estimands.identification import Assumption, Quantity
from ivotr.estimands.learning import UNCONFOUNDED
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import shared_format
from ivotr.questions.heterogeneity import heterogeneity, heterogeneity_line
from ivotr.questions.modifiers import MOST_MODIFIERS, modifier_frame, modifiers_in_summary
from ivotr.report import cells, context
from ivotr.report.document import Document, Table
from ivotr.report.rule_text import rule_lines
from ivotr.report.sentences import sentence, sentences
from ivotr.summary.verdicts import rule_sentences

METHOD_NAMES = {
    "mr": "multiply robust",
    "iw": "inverse-weighted",
    "owl": "outcome-weighted learning",
    "rwl": "residual-weighted learning",
    "maximin": "maximin",
    "minimax_regret": "minimax regret",
}
_FACTS = ("Measure", "Method", "Rule", "Share treated", "Rows", "First-stage F")


def summary(results: Results, notes: Sequence[Note], level: float, everything: bool) -> Document:
    backend, analysis, matrix = results.backend, results.analysis, results.analysis.study.covariates
    parts = list(cells.value_tables(analysis, results.headline, level))
    if results.bounding:
        parts.insert(0, cells.bounds_table(results.bounding, level))
    if backend.weak and backend.all_rows is not None:  # Otherwise each set would take a pass.
        parts.append(cells.robust_table(results, level))
    if analysis.has(Quantity.DIFFERENCES) and matrix.matrix_spec.names:
        found = backend.modifiers
        frame = modifier_frame(matrix, (found.coef, found.covariance), backend.design.leverage.df)
        where = analysis.estimand.locality.qualifier
        parts.append(modifiers_in_summary(frame, found.rows_apart, backend.size, where))
    record = backend.learned.record if backend.learned else None
    rule = rule_lines(record) if record else []
    lines = list(_paragraphs(results, notes, level, everything))
    return Document(
        title(analysis, record), context.facts(backend), rule, parts, lines, context.names(analysis)
    )


def title(analysis: Analysis, record: RuleRecord | None) -> str:
    goal, estimand, where = analysis.goal, analysis.estimand, analysis.estimand.locality.qualifier
    if record is None:
        unconfounded = Assumption.NO_CONFOUNDING in estimand.assumptions
        basis = "assuming no confounding" if unconfounded else "instrumental variable"
        robust = estimand.identification.robustness if estimand.has(Quantity.EVERYONE) else "doubly"
        return f"Treatment values{where}, {basis} ({robust} robust)"
    basis = "ignoring confounding" if goal.method in UNCONFOUNDED else "instrumental variable"
    kind = record.settings.get("classifier", {"gaussian": "Gaussian"}.get(record.kind, record.kind))
    for_everyone = estimand.has(Quantity.EVERYONE) or goal.method in UNCONFOUNDED
    subject = (
        "Optimal treatment regime" if for_everyone else estimand.target.called("optimal regime")
    )
    return f"{subject}{where}, {basis} ({METHOD_NAMES[goal.method]}, {kind} rule)"


def _paragraphs(
    results: Results, notes: Sequence[Note], level: float, everything: bool
) -> Iterator[str]:
    """Give any refutation, the verdict, what could change it, and then the assumptions."""
    analysis, backend = results.analysis, results.backend
    yield from sentences(notes, analysis, Rank.REFUTATION)
    yield from rule_sentences(results, notes, level)
    if variation := list(_variation(results, level)):
        yield " ".join(variation)
    yield from sentences(notes, analysis, Rank.CAUTION)
    if reading := [*context.cost_sentences(analysis), *_unrecorded(results)]:
        yield " ".join(reading)
    yield " ".join(
        [context.assumptions(analysis), *context.other_means_sentences(results.headline)]
    )
    if assumed := list(context.data_sentences(backend)):
        yield " ".join(assumed)
    details = [*backend.about_fitting(), *context.model_sentences(analysis)]
    details += sentences(notes, analysis, Rank.DETAIL)
    if everything:
        yield from details
    elif details:
        more = count(len(details), "more note")
        yield f'summary(notes="all") gives {more} on how the models were fitted.'


def _variation(results: Results, level: float) -> Iterator[str]:
    analysis, backend = results.analysis, results.backend
    if backend.all_rows and not backend.weak and (varies := backend.once(heterogeneity)):
        yield heterogeneity_line(varies, level)
    columns = len(analysis.study.covariates.matrix_spec.names)
    if analysis.has(Quantity.DIFFERENCES) and columns > MOST_MODIFIERS:
        yield (
            f"The modifiers shown have the largest z of {columns:,}, so their p-values flatter "
            "them."
        )
    if (test := backend.once(agreement)) is not None and test.p_value >= CLEAR_P:
        shown = "differ somewhat" if test.p_value < 1 - level else "are not shown to differ"
        p = context.p_is(test.p_value)
        yield f"The instruments' own estimates of the effect {shown} ({p})."


def _unrecorded(results: Results) -> Iterator[str]:
    if results.headline.assigned:
        yield (
            "With treatment unrecorded, the value of treating is not identified. The tables give "
            "everyone's mean if the instrument were set by each regime."
        )
    elif not results.analysis.has(Quantity.TREATMENT):
        yield "With treatment unrecorded, differences are identified but means are not."


def bounds_summary(bounding: Bounding, level: float) -> Document:
    analysis = bounding.analysis
    effect = cells.interval_table("Difference", {"Average effect": bounding.ate}, level)
    backend, notes = InMemory(analysis, None), bounds_notes(bounding)
    lines = sentences(notes, analysis)
    if not bounding.inequalities["violated"].any():
        lines.append("The instrumental inequalities hold: the data do not refute the instrument.")
    valid = context.assumptions(analysis, (Assumption.VALID_INSTRUMENT,))
    lines.append(f"{valid} They assume nothing about who complies.")
    lines += [*context.cost_sentences(analysis), *context.data_sentences(backend, bounds=True)]
    lines += context.model_sentences(analysis)
    heading = "Bounds on treatment values, instrumental variable (Balke-Pearl)"
    parts = [cells.bounds_table(bounding, level), effect]
    return Document(heading, context.facts(backend), [], parts, lines, context.names(analysis))


def pooled_summary(
    copies: Sequence[tuple[Results, Sequence[Note]]],
    estimates: Mapping[str, Estimate | None],
    level: float,
) -> Document:
    backend = copies[0][0].backend
    analysis, spec = backend.analysis, shared_format(_made(estimates))
    header = [context.measure_name(analysis), "Estimate", "Std. Error"]
    rows = [
        [name, cells.in_place_of(e), "", ""]
        if e is None or cells.is_identical(e)
        else [name, *cells.figures(e, spec, level)]
        for name, e in estimates.items()
    ]
    lines = [
        f"{len(copies)} imputed copies are pooled by Rubin's rules. The imputations must draw "
        "on the outcome, treatment, instrument and covariates, or the figures are biased."
    ]
    if backend.learned:
        lines.append(
            "Each copy has its own learned rule, so those rows are for the rules together."
        )
    said = {
        note.kind: f"In some copy: {sentence(note, results.analysis)}"
        for results, notes in copies[::-1]
        for note in notes
        if note.kind.rank is not Rank.DETAIL
    }
    refuted = [said.pop(kind) for kind in list(said) if kind.rank is Rank.REFUTATION]
    lines = [*refuted, *lines, *said.values()]
    table = Table([*header, f"{cells.percent_level(level)} interval"], rows)
    lines.append(context.assumptions(analysis))
    facts = context.facts(backend)[:2]
    return Document("Pooled treatment values", facts, [], [table], lines, context.names(analysis))


def _made(estimates: Mapping[str, Estimate | None]) -> list[Estimate]:
    return [each for each in estimates.values() if each is not None]


def comparison(named: Mapping[str, tuple[Results, Sequence[Note]]], level: float) -> Document:
    everyone = [results for results, _ in named.values()]
    columns = [_column(results) for results in everyone]
    usual = [LEARNED, ALL, NONE, LOTTERY, OBSERVED, *CONTRASTS, OVER_OBSERVED, OVER_UNENCOURAGED]
    terms = [label(name, each.analysis.study.kind.words) for name in usual for each in everyone]
    terms += [name for column in columns for name in column if name not in _FACTS]
    rows = [
        [term, *(column.get(term, "") for column in columns)]
        for term in (*dict.fromkeys(terms), *_FACTS)
        if any(term in column for column in columns)
    ]
    formulas = {k: [f"Formula: {each.analysis.study.formula}"] for k, each in zip(named, everyone)}
    lines = _attributed({k: list(_paragraphs(*each, level, False)) for k, each in named.items()})
    names = tuple(name for each in everyone for name in context.names(each.analysis))
    table = Table(["Estimate (SE)", *named], rows)
    return Document("Treatment regimes compared", _attributed(formulas), [], [table], lines, names)


def _column(results: Results) -> dict[str, str]:
    analysis, backend = results.analysis, results.backend
    # Its rows line up with the others', and "Measure" says if they are of encouraging.
    headline = replace(results.headline, words=analysis.study.kind.words)
    estimates, means = headline.estimates, set(map(headline.label, headline.values))
    spec = shared_format(_made(estimates))
    column = {
        name: cells.in_place_of(estimate)
        if estimate is None or (name not in means and cells.is_identical(estimate))
        else f"{write(estimate.estimate, spec)} ({write(estimate.se, spec)})"
        for name, estimate in estimates.items()
    }
    measure = context.measure_name(analysis)
    column["Measure"] = f"{measure}, if encouraged" if headline.assigned else measure
    column["Rows"] = f"{backend.size:,}"
    if analysis.has(Quantity.FIRST_STAGE):
        column["First-stage F"] = f"{backend.first_stage.f_statistic:,.1f}"
    if backend.learned:
        record = backend.learned.record
        column |= {"Method": analysis.goal.method, "Rule": record.kind}
        column["Share treated"] = percent(record.share)
    return column


def _attributed(lines: Mapping[str, list[str]]) -> list[str]:
    """List each line once, led by the results that it belongs to unless that is all of them."""
    owners: dict[str, list[str]] = {}
    for name, own in lines.items():
        for line in own:
            owners.setdefault(line, []).append(name)
    return [
        line if len(by) == len(lines) else f"{', '.join(by)}: {line}" for line, by in owners.items()
    ]
