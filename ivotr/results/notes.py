"""The opening lines and notes that every summary shares."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from ivotr.core.numbers import number_format, write
from ivotr.errors import ConvergenceWarning, count, joined, listing
from ivotr.nuisance.model import Fallback, Key
from ivotr.results.analysis import Analysis
from ivotr.results.diagnostics import Finding
from ivotr.results.learning import Note

FALLBACKS = {
    Fallback.UNCONVERGED: "did not converge",
    Fallback.SEPARATED: "predicts some rows with certainty",
    Fallback.UNINFORMED: "knows nothing of some term, such as a rare level, and averages there",
    Fallback.PLAIN_MEAN: "has too few rows for its terms, and is a plain mean",
    Fallback.POOLED_SLOPES: "has few rows or events, and borrows its slopes from all rows",
    Fallback.IDENTITY_LINK: "has no root with a bounded link, and uses the identity link",
    Fallback.RESAMPLED: "takes no sample weights, so its rows were resampled by their weights",
    Fallback.CLIPPED: "was kept within 0.01 and 0.99",
    Fallback.UNIDENTIFIED: "is not identified, and treats nobody",
}
_ROUTINE = (Fallback.UNINFORMED, Fallback.SEPARATED, Fallback.POOLED_SLOPES, Fallback.IDENTITY_LINK)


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


def names(analysis: Analysis) -> tuple[str, ...]:
    """List the user's names and labels, which no line may break."""
    study = analysis.study
    found = [study.outcome_name, "Assumption 7", "Assumption 8"]
    for coding in (study.outcome, study.treatment, study.instrument):
        if coding is not None:
            found += [coding.name, coding.says(0), coding.says(1)]
    for recipe in (study.rule_inputs[0], *(design.recipe for design in study.designs.values())):
        found += recipe.wording
    return tuple(name for name in dict.fromkeys(found) if " " in name or "+" in name)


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
    design = analysis.nuisance.specs["pooled"].design
    if design is not None and design.bends:
        bent = joined(design.recipe.names[bend.column] for bend in design.bends)
        yield f"The default models bend in {bent}, where straight lines clearly do not fit."
    if aliased := dict.fromkeys(
        name for design in study.designs.values() for name in design.aliased
    ):
        yield f"Dropped as constant or collinear: {listing(aliased, 20)}."
    if study.known:
        known = joined(_subject(analysis, Key(role), []) for role in study.known)
        yield f"The model of {known} is taken as known, with no error."
    if any(model.learned for model in analysis.nuisance.models.values()):
        yield (
            f"Machine-learning models are cross-fitted in {analysis.nuisance.folds} folds. The "
            "intervals then need every model to be close to the truth."
        )


def fallbacks(
    analysis: Analysis, notes: Iterable[Note], in_folds: Iterable[Note] = ()
) -> list[Finding]:
    """Report each fallback once, with what the models that took it are models of."""
    everywhere = dict.fromkeys(notes)
    grouped: dict[Fallback, list[Key]] = {}
    for key, fallback in everywhere:
        grouped.setdefault(fallback, []).append(key)
    findings = [_fallback(analysis, "The", keys, each) for each, keys in grouped.items()]
    only_in_folds: dict[Fallback, list[Key]] = {}
    for key, fallback in in_folds:
        # A fold has fewer rows, so its models often simplify. That alters no figure's meaning.
        if (key, fallback) not in everywhere and fallback not in _ROUTINE:
            only_in_folds.setdefault(fallback, []).append(key)
    return findings + [
        _fallback(analysis, "In some folds, the", keys, each)
        for each, keys in only_in_folds.items()
    ]


def _fallback(analysis: Analysis, opening: str, keys: list[Key], fallback: Fallback) -> Finding:
    subjects = joined(dict.fromkeys(_subject(analysis, key, keys) for key in keys))
    message = f"{opening} model of {subjects} {FALLBACKS[fallback]}."
    if fallback is Fallback.UNCONVERGED:
        remedy = "Its figures may be off. Use fewer terms, or transform extreme covariates."
        return Finding(f"{message} {remedy}", ConvergenceWarning)
    return Finding(message, None)


def _subject(analysis: Analysis, key: Key, together: list[Key]) -> str:
    """Say what a model predicts, in the user's own names."""
    study = analysis.study
    treatment = study.treatment.name if study.treatment else "treatment"
    instrument = study.instrument.name if study.instrument else "the instrument"
    if key.role == "rule":
        return "whom to treat"
    if key.role == "delta":
        return f"how far {instrument} moves {treatment}"
    if key.role == "gamma":
        if study.treatment is None or key.treated is None:
            return f"the effect on {study.outcome_name}"
        return f"{study.outcome_name} with {study.treatment.says(key.treated)} for all"
    name = {"instrument": instrument, "treatment": treatment}.get(key.role, study.outcome_name)
    alike = [other for other in together if _predicts(other) == _predicts(key)]
    if len(alike) > 1:
        return f"{name} in {len(alike)} groups"
    levels = ((study.treatment, key.treated), (study.instrument, key.encouraged))
    where = [coding.says(level) for coding, level in levels if coding and level is not None]
    return f"{name} where {' and '.join(where)}" if where else name


def _predicts(key: Key) -> str:
    return key.role if key.role in ("instrument", "treatment", "delta", "gamma", "rule") else "y"
