"""Lay out the summary of an evaluation, a fit, bounds, or several results side by side."""

from collections.abc import Iterator, Mapping, Sequence

from ivotr.analysis.agreement import DISAGREEMENT_P
from ivotr.analysis.bounding import Bounding
from ivotr.analysis.diagnostics import is_weak
from ivotr.analysis.headline import (
    ALL,
    CONTRASTS,
    LEARNED,
    NONE,
    OBSERVED,
    OVER_OBSERVED,
    OVER_UNENCOURAGED,
)
from ivotr.analysis.overview import Overview
from ivotr.analysis.sensitivity import sensitivity
from ivotr.core.numbers import percent, write
from ivotr.identification.base import Assumption, Figure
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import shared_format
from ivotr.intake.findings import Issue
from ivotr.report import cells, notes, tables
from ivotr.report.answers import heterogeneity_line, tipping_line
from ivotr.report.document import Document, Table
from ivotr.report.sentences import sentence
from ivotr.report.wording import rule_lines
from ivotr.scores.learning import UNCONFOUNDED

UNSTABLE = 0.85
METHOD_NAMES = {
    "mr": "multiply robust",
    "iw": "inverse-weighted",
    "owl": "outcome-weighted learning",
    "rwl": "residual-weighted learning",
    "maximin": "maximin",
    "minimax_regret": "minimax regret",
}
_FACTS = ("Measure", "Method", "Rule", "Share treated", "Rows", "First-stage F")


def summary(overview: Overview, level: float) -> Document:
    analysis, matrix, lines = overview.analysis, overview.analysis.study.covariates, []
    parts = list(cells.value_tables(analysis, overview.headline, level))
    if overview.bounding:
        parts.insert(0, cells.bounds_table(overview.bounding, level))
    if is_weak(analysis):
        parts.append(cells.robust_table(analysis, overview.headline, level))
    if analysis.has(Figure.DIFFERENCES) and matrix.recipe.names:
        parts.append(
            cells.modifier_table(
                tables.modifiers(matrix, overview.modifiers, analysis.design.leverage.df),
                matrix.values,
            )
        )
        if len(matrix.recipe.names) > cells.MOST_MODIFIERS:
            lines.append(
                f"The modifiers shown have the largest z of {len(matrix.recipe.names):,}, so their "
                "p-values flatter them. effect_modifiers() has all."
            )
    rule = rule_lines(overview.learned.record) if overview.learned else []
    lines = [*_notes(overview, level), *lines]
    return Document(
        _title(overview), notes.facts(analysis), rule, parts, lines, notes.names(analysis)
    )


def _title(overview: Overview) -> str:
    goal, target = overview.analysis.goal, overview.analysis.target
    if overview.learned is None:
        unconfounded = Assumption.NO_CONFOUNDING in target.assumptions
        basis = "assuming no confounding" if unconfounded else "instrumental variable"
        robust = "multiply" if target.multiply_robust else "doubly"
        return f"Treatment values, {basis} ({robust} robust)"
    record = overview.learned.record
    basis = "ignoring confounding" if goal.method in UNCONFOUNDED else "instrumental variable"
    kind = record.settings.get("classifier", record.kind.replace("gaussian", "Gaussian"))
    for_compliers = target.compliers and goal.method not in UNCONFOUNDED
    subject = "Compliers' optimal regime" if for_compliers else "Optimal treatment regime"
    return f"{subject}, {basis} ({METHOD_NAMES[goal.method]}, {kind} rule)"


def _notes(overview: Overview, level: float) -> Iterator[str]:
    analysis = overview.analysis
    yield from _rule_notes(overview, level)
    if overview.heterogeneity is not None and not is_weak(analysis):
        yield heterogeneity_line(overview.heterogeneity, level)
    if (test := overview.agreement) is not None and test.p_value >= DISAGREEMENT_P:
        shown = "differ somewhat" if test.p_value < 1 - level else "are not shown to differ"
        yield f"The instruments' own estimates of the effect {shown} ({notes.p_is(test.p_value)})."
    yield from (sentence(finding, analysis) for finding in overview.findings)
    yield from notes.cost_notes(analysis)
    if overview.headline.assigned:
        yield (
            "With treatment unrecorded, the value of treating is not identified. The tables give "
            "everyone's mean if the instrument were set by each regime."
        )
    elif not analysis.has(Figure.LEVELS):
        yield "With treatment unrecorded, differences are identified but means are not."
    yield notes.assumptions(analysis)
    yield from notes.data_notes(analysis)
    yield from (sentence(finding, analysis) for finding in overview.fallbacks())


def _rule_notes(overview: Overview, level: float) -> Iterator[str]:
    analysis, learned = overview.analysis, overview.learned
    if learned is None:
        return
    if learned.crossfit is None:
        yield "The learned rule's value was not estimated (estimate_value=False)."
    else:
        yield _verdict(overview, level)
        if overview.headline.over_practice and not is_weak(analysis):
            yield _against_practice(overview, level)
        folds, repeats = analysis.nuisance.folds, learned.crossfit.repeats
        splits = f"{repeats} splits into {folds} folds" if repeats > 1 else f"{folds} folds"
        note = "The rule's figures are cross-fitted: rules learned without each row decide it"
        note += f" ({splits})."
        if (agreement := learned.agreement()[0]) < UNSTABLE:
            note += (
                f" They differ from the rule above in {percent(1 - agreement)} of decisions, so "
                "read its details with caution. See stability()."
            )
        yield note
    if (budget := analysis.goal.budget) and learned.record.share < 0.9 * budget < 0.9:
        yield (
            "The rule leaves part of the budget unspent: no one else seems to gain, or the next "
            "group is too large for it and the rule cannot split that group."
        )
    if analysis.goal.method in UNCONFOUNDED and analysis.has(Figure.INSTRUMENT):
        whom = " for compliers" if analysis.target.compliers else ""
        yield f"The rule was learned as if nothing were confounded; the instrument values it{whom}."
    if overview.bounding:
        yield (
            "The rule and the bounds need only a valid instrument. The other tables need the "
            "further assumptions below."
        )
        yield from (sentence(finding, analysis) for finding in overview.bounding.violations())


def _verdict(overview: Overview, level: float) -> str:
    """Say plainly whether the learned rule beats treating everyone alike."""
    goal, headline = overview.analysis.goal, overview.headline
    if is_weak(overview.analysis):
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
    if same := [name for name, gain in gains.items() if cells.is_identical(gain)]:
        opening = (
            "Within the budget,"
            if goal.budget is not None
            else "The data give no reason to personalise:"
        )
        return f"{opening} the rule is the same as {same[0]}."
    if unbeaten := [name for name, gain in gains.items() if gain.conf_int(level)[0] <= 0]:
        return (
            "The data do not show that the rule beats treating everyone alike: it is not clearly "
            f"better than {' or '.join(unbeaten)}."
        )
    claim = f"The rule does better than {' and '.join(gains)} {clear}."
    analysis = overview.analysis
    if not (analysis.has(Figure.ASSIGNMENT) and analysis.has(Figure.DIFFERENCES)):
        return claim
    rival = min(gains, key=lambda name: gains[name].estimate)
    versus = headline.regimes[ALL if rival == f"{verb} all" else NONE]
    found = sensitivity(analysis, headline.regimes[LEARNED], versus)
    return f"{claim} {tipping_line(analysis, found, rival, level)}"


def _against_practice(overview: Overview, level: float) -> str:
    """People who choose for themselves know more than the covariates, and may do better."""
    analysis, over = overview.analysis, overview.headline.over_practice
    issues = {finding.issue for finding in overview.findings}
    if Issue.OUT_OF_BOUNDS in issues:
        return "The means are out of bounds, so cannot compare the rule with people's own choices."
    words = {
        OVER_OBSERVED: "what was observed",
        OVER_UNENCOURAGED: "practice without encouragement",
    }
    parts = []
    for name, difference in over.items():
        low, high = (analysis.goal.sign * difference).conf_int(level)
        verdict = "better than" if low > 0 else "worse than" if high < 0 else "not clearly unlike"
        parts.append(f"{verdict} {words[name]}")
    basis = "the assumption behind the means"
    if Issue.MEANS_DIFFER in issues:
        basis = "the kind of mean shown, which is in doubt"
    elif analysis.target.anchored:
        basis = "the anchored means, under which the best rule cannot lose to people's own choices"
    elif not analysis.has(Figure.INSTRUMENT):
        basis = "there being no confounding"
    return f"The rule's outcome is {', and '.join(parts)}. That rests on {basis}."


def bounds_summary(bounding: Bounding, level: float) -> Document:
    analysis = bounding.analysis
    effect = cells.interval_table("Difference", {"Average effect": bounding.ate}, level)
    lines = [sentence(finding, analysis) for finding in bounding.all_findings()]
    if not bounding.violations():
        lines.append("The instrumental inequalities hold: the data do not refute the instrument.")
    valid = notes.assumptions(analysis, (Assumption.VALID_INSTRUMENT,))
    lines.append(f"{valid} They assume nothing about who complies.")
    lines += [*notes.cost_notes(analysis), *notes.data_notes(analysis, bounds=True)]
    title = "Bounds on treatment values, instrumental variable (Balke-Pearl)"
    parts = [cells.bounds_table(bounding, level), effect]
    return Document(title, notes.facts(analysis), [], parts, lines, notes.names(analysis))


def pooled_summary(
    overviews: Sequence[Overview], estimates: Mapping[str, Estimate], level: float
) -> Document:
    analysis, spec = overviews[0].analysis, shared_format(estimates.values())
    header = [notes.measure_name(analysis), "Estimate", "Std. Error"]
    rows = [
        [name, *(["identical", "", ""] if cells.is_identical(e) else cells.figures(e, spec, level))]
        for name, e in estimates.items()
    ]
    lines = [
        f"{len(overviews)} imputed copies are pooled by Rubin's rules. The imputations must draw "
        "on the outcome, treatment, instrument and covariates, or the figures are biased."
    ]
    if overviews[0].learned:
        lines.append(
            "Each copy has its own learned rule, so those rows are for the rules together."
        )
    issues = {f.issue: (f, each.analysis) for each in overviews[::-1] for f in each.findings}
    lines += [f"In some copy: {sentence(*found)}" for found in issues.values()]
    table = Table([*header, f"{cells.percent_level(level)} interval"], rows)
    lines.append(notes.assumptions(analysis))
    facts = notes.facts(analysis)[:2]
    return Document("Pooled treatment values", facts, [], [table], lines, notes.names(analysis))


def comparison(overviews: Mapping[str, Overview], level: float) -> Document:
    columns = [_column(overview) for overview in overviews.values()]
    rows = [
        [term, *(column.get(term, "") for column in columns)]
        for term in (
            LEARNED,
            ALL,
            NONE,
            OBSERVED,
            *CONTRASTS,
            OVER_OBSERVED,
            OVER_UNENCOURAGED,
            *_FACTS,
        )
        if any(term in column for column in columns)
    ]
    formulas = {name: [f"Formula: {o.analysis.study.formula}"] for name, o in overviews.items()}
    lines = _attributed({name: list(_notes(each, level)) for name, each in overviews.items()})
    names = tuple(name for each in overviews.values() for name in notes.names(each.analysis))
    table = Table(["Estimate (SE)", *overviews], rows)
    return Document("Treatment regimes compared", _attributed(formulas), [], [table], lines, names)


def _column(overview: Overview) -> dict[str, str]:
    analysis, headline = overview.analysis, overview.headline
    estimates = headline.estimates
    spec = shared_format(estimates.values())
    column = {
        name: "identical"
        if name not in headline.values and cells.is_identical(estimate)
        else f"{write(estimate.estimate, spec)} ({write(estimate.se, spec)})"
        for name, estimate in estimates.items()
    }
    measure = notes.measure_name(analysis)
    column["Measure"] = f"{measure}, if encouraged" if headline.assigned else measure
    column["Rows"] = f"{len(analysis.rows):,}"
    if analysis.has(Figure.FIRST_STAGE):
        column["First-stage F"] = f"{analysis.first_stage.f_statistic:,.1f}"
    if overview.learned:
        record = overview.learned.record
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
