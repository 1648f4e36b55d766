"""Who was analysed, how they were assigned, and what was done about what is missing."""

from collections.abc import Iterator

from ivotr.core.thresholds import EXTREME_PROBABILITY
from ivotr.data.plan import COVARIATES
from ivotr.design.assignment import strata_words
from ivotr.engine.analysis import Analysis
from ivotr.errors import count, joined
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.formulas.writing import written_terms
from ivotr.report.references import Sources

MOST_LISTED = 40  # Covariates. A sentence with more could not be read.
_FILLED = "replaced by the median or commonest level, with an indicator of missingness"


def sentences(analysis: Analysis, sources: Sources) -> Iterator[str]:
    yield from _sample(analysis)
    yield from _variables(analysis)
    yield from _missing(analysis, sources)


def _sample(analysis: Analysis) -> Iterator[str]:
    study, rows, lost = analysis.study, analysis.rows, analysis.study.selection
    uses = study.plan.uses

    def by(option: str) -> str:
        return f" ({joined(uses[option])})" if uses[option] else ""

    clustered, units = study.assignment.unit_name == "cluster", study.assignment.count
    groups = [f"{count(units, 'cluster')}{by('cluster')}"] if clustered else []
    if labels := study.assignment.labels:
        groups.append(f"{strata_words(len(labels))}{by('strata')}")
    where = f" in {joined(groups)}" if groups else ""
    weighted = f", with sampling weights{by('weights')}" if study.weighted else ""
    yield f"We analysed {count(rows.size, 'observation')}{where}{weighted}."
    excluded = {
        f"with missing values of {joined(lost.lacking or ['a variable'], 'or')}": lost.missing,
        "with no weight": lost.weightless,
        f"in strata where the instrument {study.kind.words.unusable_if}": lost.one_armed,
        "too far from the cutoff to count": lost.outside,
    }
    if reasons := [f"{number:,} {why}" for why, number in excluded.items() if number]:
        yield f"We excluded {'; and '.join(reasons)}."


def _variables(analysis: Analysis) -> Iterator[str]:
    study = analysis.study
    outcome = study.outcome_name
    if (times := study.times) is not None:
        time, event = (each.text for each in study.plan.roles["outcome"])
        measure = "survival beyond" if times.survival else "the restricted mean of that time, up to"
        outcome = f"the time {time} to the event {event}, summarised as {measure} {times.horizon:g}"
    elif study.outcome is not None:
        outcome = f"the indicator of {study.outcome.says()}"
    parts = [f"The outcome was {outcome}"]
    if study.treatment is None:
        parts.append("the treatment was not recorded")
    else:
        parts.append(f"the treatment was {study.treatment.in_a_paper}")
    if study.instruments is not None:
        several = study.instruments.count
        parts.append(
            f"the instrument was {study.name_of('instrument')} ({count(several, 'column')})"
        )
    elif study.instrument is not None:
        parts.append(f"the instrument was {study.instrument.in_a_paper}")
    yield f"{'; '.join(parts)}."
    terms = [written_terms([term]) for term in study.plan.terms[COVARIATES]]
    if len(terms) > MOST_LISTED:
        terms[MOST_LISTED:] = [f"{len(terms) - MOST_LISTED:,} others that the specification lists"]
    yield f"The covariates were {joined(terms)}." if terms else "The formula had no covariates."
    if aliased := study.covariates.aliased:
        yield f"Of their columns, {joined(aliased)} dropped out as constant or collinear."
    if study.cut_dose is not None and analysis.has(Quantity.INSTRUMENT):
        yield (
            f"Dichotomising {study.cut_dose[0]} assumes that changes in it that do not cross the "
            "cut have no effect."
        )


def _truncated(raised: int) -> str:
    affected = f"{raised:,}" if raised else "none"
    return f"with probabilities truncated at {EXTREME_PROBABILITY:g} (which affected {affected})"


def _missing(analysis: Analysis, sources: Sources) -> Iterator[str]:
    study, lost = analysis.study, analysis.study.selection
    flagged = dict.fromkeys(k for each in study.matrices.values() for k in each.matrix_spec.flagged)
    if flagged:
        yield (
            f"Missing values of {joined(flagged)} were {_FILLED}, which assumes that the missing "
            "values are not needed for adjustment."
        )
    given = ["the covariates", *(["the strata"] if study.assignment.has_fixed_effects else [])]
    given += ["the instrument"] if "instrument" in study.plan.roles else []
    all_given = joined([*given, *(["the treatment"] if study.treatment else [])])
    if (retention := study.retention) is not None:
        yield (
            f"A further {int(lost.dropouts.sum()):,} lacked the treatment (drop-outs), and were "
            f"taken to be missing at random given {joined(given)}. The rest were weighted by their "
            f"inverse probability of remaining {sources.cite('robins1994')}, from a logistic "
            f"regression, {_truncated(retention.truncated)}."
        )
        if only := [name for name in retention.stays.matrix_spec.flagged if name not in flagged]:
            yield (
                f"For that regression, missing values of {joined(only)} were "
                f"{'filled likewise' if flagged else _FILLED}."
            )
    if study.seen is not None:
        unseen = int(lost.unseen.sum())
        chance = analysis.nuisance.model(Key("observed")).values.value
        raised = analysis.rows.tally((chance < EXTREME_PROBABILITY) & study.seen)
        yield (
            f"The outcome was missing for {unseen:,} of those analysed. It was taken to be missing "
            f"at random given {all_given}, and handled by augmented inverse probability weighting "
            f"{sources.cite('robins1994')}, {_truncated(raised)}."
        )
    if study.censored:
        yield (
            f"Before the horizon, {study.censored:,} times were censored. Censoring was taken to "
            f"be independent given {all_given}, and handled by a doubly robust transformation "
            f"{sources.cite('rubin2007')}, from Cox models of the event and of censoring, which "
            "the standard errors take as known."
        )
