"""The opening lines and notes that every summary shares."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from ivotr.core.numbers import number_format, write
from ivotr.errors import ConvergenceWarning, count, listing
from ivotr.nuisance.fitting import UNCONVERGED
from ivotr.results.analysis import Analysis
from ivotr.results.diagnostics import Finding
from ivotr.results.learning import Note


def facts(analysis: Analysis) -> list[str]:
    study, rows = analysis.study, analysis.rows
    details = [f"{study.missing:,} dropped as missing"] if study.missing else []
    details += [f"{study.weightless:,} dropped with zero weight"] if study.weightless else []
    details += ["weighted"] if study.weighted else []
    details += [] if rows.clusters is None else [count(rows.units, "cluster")]
    lines = [
        f"Formula: {study.formula}",
        f"Rows: {len(rows):,}" + f" ({'; '.join(details)})" * bool(details),
    ]
    if study.treatment is None:
        assert study.instrument is not None
        return [
            *lines,
            f"Treatment not recorded: {study.instrument.says()} is taken to encourage it",
        ]
    if study.instrument is None:
        return [*lines, f"No instrument: {study.treatment.says()} counts as treated"]
    stage = analysis.first_stage
    spec = number_format([stage.se], [stage.estimate])
    f = stage.f_statistic
    shown = f"{f:,.0f}" if f >= 100 else f"{math.floor(10 * f) / 10:.1f}"
    strength = f"(SE {write(stage.se, spec)}), F = {shown}"
    return [
        *lines,
        f"First stage: {study.instrument.says()} {'lowers' if stage.estimate < 0 else 'raises'} "
        f"P({study.treatment.says()}) by {write(abs(stage.estimate), spec)} "
        + (strength if stage.se else "(perfect compliance)"),
    ]


def assumptions(analysis: Analysis) -> str:
    study = analysis.study
    if study.instrument is None:
        return (
            "With no instrument, every figure assumes no confounding beyond the covariates, which "
            "the data cannot check."
        )
    valid = valid_instrument(analysis)
    if analysis.goal.compliers or not analysis.has_differences:
        return (
            f"{valid}, and that it puts nobody off treatment. Compliers are those who take "
            "treatment only if encouraged."
        )
    levels = " Means need more: that nothing unmeasured changes compliance (Assumption 8)."
    return (
        f"{valid}. Rules and differences also assume that nothing unmeasured changes both "
        f"compliance and the effect (the paper's Assumption 7).{levels * analysis.has_levels}"
    )


def valid_instrument(analysis: Analysis) -> str:
    study = analysis.study
    assert study.instrument is not None
    through = study.treatment.name if study.treatment else "treatment"
    return (
        f"All figures assume that {study.instrument.name} is as good as random given the "
        f"covariates and affects {study.outcome_name} only through {through}"
    )


def cost_notes(analysis: Analysis) -> Iterator[str]:
    goal, outcome = analysis.goal, analysis.study.outcome_name
    if not goal.maximize:
        yield f"Lower {outcome} is better, so a negative difference is a gain."
    if goal.cost:
        yield (
            f"Values are net of cost: {goal.cost:g} for each treated person, in units of "
            f"{outcome}, is {'subtracted' if goal.maximize else 'added'}."
        )
    if goal.budget is not None:
        yield f"The budget lets the rule treat at most {100 * goal.budget:g}% of rows."


def data_notes(analysis: Analysis) -> Iterator[str]:
    study = analysis.study
    if study.outcome is not None:
        yield f"The outcome is the probability of {study.outcome.says()}."
    if study.treatment is not None and study.treatment.arbitrary:
        yield f"{study.treatment.says()} counts as treated; pass treated= to change that."
    if study.added_terms:
        yield f"The models also adjust for {listing(study.added_terms)}, which the rule uses."
    if aliased := dict.fromkeys(
        name for design in study.designs.values() for name in design.aliased
    ):
        yield f"Dropped as constant or collinear: {listing(aliased, 20)}."
    if study.known:
        yield f"Taken as known, with no error: {' and '.join(study.known)}."
    if any(model.learned for model in analysis.nuisance.models.values()):
        yield (
            f"Machine-learning models are cross-fitted in {analysis.nuisance.folds} folds. The "
            "intervals then need every model to be close to the truth."
        )


def fallbacks(notes: Iterable[Note], in_folds: Iterable[Note] = ()) -> list[Finding]:
    """Report each fallback once, with the models that took it."""
    everywhere = dict.fromkeys(notes)
    grouped: dict[tuple[str, str], list[str]] = {}
    for name, note in everywhere:
        grouped.setdefault(("The", note), []).append(name)
    for name, note in in_folds:
        if (name, note) not in everywhere:
            grouped.setdefault(("In some folds, the", note), []).append(name)
    findings = []
    for (opening, note), names in grouped.items():
        message = f"{opening} model for {' and '.join(names)} {note}."
        if note == UNCONVERGED:
            remedy = " Its figures may be off. Use fewer terms, or transform extreme covariates."
            findings.append(Finding(message + remedy, ConvergenceWarning))
        else:
            findings.append(Finding(message, None))
    return findings
