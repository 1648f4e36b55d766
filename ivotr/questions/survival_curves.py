"""Each regime's chance of passing each time: the same analysis, repeated at other horizons."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivotr.checks import first_stage
from ivotr.core.arguments import check_number
from ivotr.core.arrays import Array
from ivotr.core.notes import Note, NoteKind
from ivotr.core.numbers import number_format, write
from ivotr.data.options import Options
from ivotr.data.plan import RuleNeeds
from ivotr.data.study import Study
from ivotr.data.survival import followed_times
from ivotr.engine.analysis import Analysis, Goal
from ivotr.engine.fallbacks import fallback_notes, model_fallbacks
from ivotr.engine.means import impossible
from ivotr.engine.preparation import prepare, read_study
from ivotr.engine.results import Results
from ivotr.errors import DataError, IvotrError, NotIdentifiedError
from ivotr.estimands.identification import Quantity
from ivotr.inference.fold_variance import Decisions
from ivotr.report import cells, context
from ivotr.report.answers import Answer, document
from ivotr.report.document import Table
from ivotr.report.sentences import sentence, sentences
from ivotr.report.tables import estimate_columns, interval_columns

TimePoints: TypeAlias = "float | timedelta | Iterable[float | timedelta]"
POINTS = 20  # Our choice: enough to draw a curve. Each refits the models.
NO_EVENTS = 1.0, np.nan, np.inf  # The estimate, error and degrees of freedom before any event.

AT_A_TIME = NoteKind(
    "survival-curve-point", "At {where}, where the outcome is {outcome_then}: {what}"
)


@dataclass(frozen=True, eq=False)
class Curves:
    """Some regimes' survival at m `times`.

    Attributes
    ----------
    names : of the q regimes.
    figures : (q, 3, m), each regime's estimates, their errors, and their degrees of freedom.
    at_risk : (m,), the people who were event-free and followed until each time.
    censored : whether anyone was censored before the last time.
    notes : the warnings that came only with some of the times.
    """

    names: list[str]
    times: Array
    figures: Array
    at_risk: Array
    censored: bool
    notes: list[Note]


def require_curves(analysis: Analysis, options: Options) -> None:
    if (times := analysis.study.times) is None:
        raise IvotrError(
            f"Survival curves need a time to an event, and the outcome is "
            f"{analysis.study.outcome_name}. Write it as Surv(time, event), and pass horizon=."
        )
    analysis.estimand.require("A survival curve", Quantity.LEVELS)
    if options.family is not None and not times.survival:
        raise IvotrError(
            "Survival curves cannot use family=, which was chosen for the mean time and not for "
            "the chance of passing one. Call update(family=None) first."
        )


def read_time_points(given: "TimePoints | None", study: Study) -> Array:
    """Give the times in rising order, each once. By default they run evenly to the horizon."""
    assert study.times is not None
    if given is None:
        return np.linspace(0, study.times.horizon, POINTS + 1)[1:]
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise IvotrError("times= is empty. Give some, or leave it out.")
    return np.unique([_as_number(each, study) for each in listed])


def _as_number(time: Any, study: Study) -> float:
    if isinstance(time, timedelta | np.timedelta64):
        if not any(map(study.table.holds_durations, study.plan.uses["outcome"])):
            raise DataError(
                f"times= has the duration {time}, but the time {_time_name(study)!r} holds plain "
                "numbers, whose unit is unknown. Pass numbers in that unit."
            )
        time = pd.Timedelta(time) / pd.Timedelta(days=1)
    check_number("Each of times=, a time of 0 or more,", time, 0)
    return float(time)


def _time_name(study: Study) -> str:
    return study.plan.roles["outcome"][0].text


def at_horizon(analysis: Analysis, options: Options, needs: RuleNeeds, time: float) -> Analysis:
    """Repeat an analysis on the same rows, with the outcome ``1{time to the event > time}``.

    Terms are sought afresh, as `evaluate` would. A specification's are kept, though not the links
    and penalties that it chose for its own outcome.
    """
    study, choices = analysis.study, options.choices
    if study.times is not None and study.times.survival and study.times.horizon == time:
        return analysis
    choices = replace(
        choices,
        scope=study.plan.scope,
        anchored=analysis.estimand.target.anchored,
        models=choices.models.for_another_outcome(),
    )
    # A horizon must be above 0, and nobody's time lies between 0 and this.
    options = replace(options, horizon=max(time, 1e-300), measure="survival", choices=choices)
    other, estimand = read_study(study.formula, study.table.as_given(), options, needs)
    if not np.array_equal(other.kept, study.kept) or not np.allclose(other.weights, study.weights):
        raise DataError(
            "Values that were passed beside the data, such as weights, have changed since this "
            "result was made. Make it again."
        )
    if not choices.frozen:
        return prepare(other, estimand, options, Goal())
    # A specification knows its boosted terms by the outcome's name.
    found = prepare(replace(other, outcome_name=study.outcome_name), estimand, options, Goal())
    return replace(found, study=replace(found.study, outcome_name=other.outcome_name))


def survival_curves(
    analysis: Analysis,
    options: Options,
    needs: RuleNeeds,
    regimes: Mapping[str, Decisions],
    times: Array,
) -> Curves:
    """Estimate ``S_D(t) = mean[D Gamma_1(t) + (1 - D) Gamma_0(t)]``, before cost, at `times` (m,).

    Gamma(t) are the scores of the outcome ``1{time to the event > t}``, by `at_horizon`. The
    decisions D are the same at every t, so a learned rule keeps its cross-fitted ones. See
    docs/methods/survival-curves.md.
    """
    study, figures = analysis.study, np.empty((len(regimes), 3, len(times)))
    followed, ended = followed_times(study)
    known, raised = {note.kind for note in study.found}, dict[NoteKind, dict[float, Note]]()
    # The latest time comes first, as it is the likeliest to be refused.
    for place, time in reversed(list(enumerate(times.tolist()))):
        if not (ended & (followed <= time)).any():
            figures[:, :, place] = NO_EVENTS
            continue
        try:
            other = at_horizon(analysis, options, needs, time)
            values = [other.value(each, net=False) for each in regimes.values()]
        except NotIdentifiedError as refusal:
            raise NotIdentifiedError(
                f"The curves cannot reach the time {time:g}: {refusal}"
            ) from None
        figures[:, :, place] = np.transpose(estimate_columns(values))
        found = [note for note in other.study.found if note.kind not in known]
        found += fallback_notes(model_fallbacks(other.nuisance))
        for (name, each), value in zip(regimes.items(), values):
            treat = None if each.observed else each.treat
            found += filter(None, [impossible(other, name, treat, value.estimate)])
        for note in (each for each in found if each.kind.category):
            worded = {"what": sentence(note, other), "outcome_then": other.study.outcome_name}
            raised.setdefault(note.kind, {})[time] = AT_A_TIME(**worded)
    at_risk = np.array([analysis.rows.tally(followed >= time) for time in times])
    censored, notes = bool((~ended & (followed < times[-1])).any()), map(_earliest, raised.values())
    return Curves(list(regimes), times, figures, at_risk, censored, list(notes))


def _earliest(by_time: Mapping[float, Note]) -> Note:
    """Give one warning for all the times that had the same kind."""
    first, later = min(by_time), len(by_time) - 1
    where = f"time {first:g}" + (f" (and likewise at {later} of the later times)" if later else "")
    return AT_A_TIME(**by_time[first].figures, where=where)


def curves_frame(curves: Curves, level: float) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {
                "term": name,
                "time": curves.times,
                **interval_columns(estimates, errors, df, level),
                "at_risk": curves.at_risk,
            }
        )
        for name, (estimates, errors, df) in zip(curves.names, curves.figures)
    ]
    return pd.concat(parts, ignore_index=True)


def measure_of_curves(analysis: Analysis) -> str:
    return analysis.estimand.target.called(f"P({_time_name(analysis.study)} > time)")


def curves_table(results: Results, curves: Curves, learned: bool, level: float) -> Answer:
    """`learned` says whether a learned rule is among the regimes."""
    analysis, table = results.analysis, curves_frame(curves, level)
    spec = number_format([float(table["std_error"].median())], [0.1])

    def cell(estimate: float, low: float, high: float) -> str:
        return (
            "1" if np.isnan(low) else f"{write(estimate, spec)} {cells.interval(low, high, spec)}"
        )

    ends = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    by_time = ends.reshape(len(curves.names), -1, 3).transpose(1, 0, 2)
    rows = [
        [f"{time:g}", f"{at_risk:,}", *(cell(*each) for each in row)]
        for time, at_risk, row in zip(curves.times, curves.at_risk, by_time)
    ]
    lines = [*_sentences(results, curves, learned, level)]
    title = f"Survival curves: {measure_of_curves(analysis)}"
    return table, document(results, title, Table(["Time", "At risk", *curves.names], rows), lines)


def _sentences(results: Results, curves: Curves, learned: bool, level: float) -> Iterator[str]:
    analysis, (estimates, errors, _) = results.analysis, curves.figures.transpose(1, 0, 2)
    yield from sentences([*first_stage.notes(results), *curves.notes], analysis)
    terms = " on the specification's terms" if analysis.study.plan.choices.frozen else ""
    yield (
        f"Each time has its own analysis{terms}, and each {cells.percent_level(level)} interval is "
        "for that time alone. The curves share their rows, so overlapping intervals do not show "
        "that two regimes are alike."
    )
    if learned:
        yield "A learned rule is the same at every time, and is cross-fitted on its own rows."
    if (np.diff(estimates, axis=1) > 1e-9).any():
        yield (
            "A true curve cannot rise, but these estimates do in places. That is noise, or an "
            "assumption fails."
        )
    if np.isnan(errors).any():
        yield "Before the first event, each curve is 1 and has no standard error."
    if analysis.goal.cost:
        yield "The curves are before cost."
    yield "At risk counts everyone who was still event-free and followed, whatever their treatment."
    yield context.assumptions(analysis)
    yield from context.missing_sentences(analysis)
    if curves.censored and not analysis.study.censored:
        yield (
            "Those censored after the horizon are assumed to be like those still followed, given "
            "the covariates, the treatment and any instrument."
        )
