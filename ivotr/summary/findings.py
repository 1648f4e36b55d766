"""A report's opening: the finding in plain sentences, and the warnings."""

from collections.abc import Iterator, Sequence

from ivotr.core.notes import Note, Rank
from ivotr.core.numbers import percent, write
from ivotr.engine.analysis import Analysis
from ivotr.engine.bounding import Bounding
from ivotr.engine.headline import ALL, AVERAGE_EFFECT, LEARNED, NONE, OVER_LOTTERY, OVER_NONE
from ivotr.engine.results import Results
from ivotr.errors import capitalised
from ivotr.inference.estimate import Estimate
from ivotr.inference.interval import shared_format
from ivotr.report import cells, context
from ivotr.report.answers import effect_name
from ivotr.report.sentences import sentences
from ivotr.summary.verdicts import rule_sentences


def title(analysis: Analysis) -> str:
    return f"The effect {effect_name(analysis)}"


def warnings_of(analysis: Analysis, notes: Sequence[Note]) -> list[str]:
    """Word the notes that are warnings, with any that refute the instrument first."""
    warned = sorted(
        (k for k in notes if k.kind.category), key=lambda k: k.kind.rank is not Rank.REFUTATION
    )
    return list(dict.fromkeys(sentences(warned, analysis)))


def doubts(results: Results, notes: Sequence[Note]) -> Iterator[str]:
    if any(note.kind.rank is Rank.REFUTATION for note in notes):
        yield (
            "The data cast doubt on the instrument, and so on every figure here. Read the "
            "warnings first."
        )
    elif results.backend.weak:
        yield "The instrument is weak, so the figures here may be far off. Read the warnings first."


def measure_in_words(analysis: Analysis) -> str:
    measure = context.measure_name(analysis)
    return measure if measure.startswith("P(") else f"the {measure[0].lower()}{measure[1:]}"


def finding(results: Results, notes: Sequence[Note], level: float) -> Iterator[str]:
    analysis, headline, words = results.analysis, results.headline, results.headline.words
    yield from doubts(results, notes)
    measure, effect = measure_in_words(analysis), headline.differences[AVERAGE_EFFECT]
    said = [
        f"{capitalised(words.doing_everyone)}, as against {words.doing_nobody}, changes {measure} "
        f"by {size_in_words(effect, level)}."
    ]
    if analysis.goal.cost:
        gross = size_in_words(headline.gross[ALL] - headline.gross[NONE], level)
        said.insert(0, f"Before cost, the effect is {gross}.")
    if headline.among_compliers is not None:
        said.append(
            f"Among compliers{analysis.estimand.locality.qualifier}, whose treatment is "
            f"changed by {analysis.study.name_of('instrument')}, it is "
            f"{size_in_words(headline.among_compliers, level)}."
        )
    yield " ".join([*said, *context.cost_sentences(analysis)])
    verdict = list(rule_sentences(results, notes, level))[:1]
    if (gain := headline.differences.get(OVER_NONE)) is not None and 0 < headline.shares[
        LEARNED
    ] < 1:
        lottery = ""
        if (selected := headline.differences.get(OVER_LOTTERY)) is not None:
            lottery = f" Against a lottery for that share, it is {size_in_words(selected, level)}."
        yield (
            f"A rule learned from these data would {words.verb} "
            f"{percent(headline.shares[LEARNED])} of people. As against {words.doing_nobody}, it "
            f"changes {measure} by {size_in_words(gain, level)}.{lottery}"
        )
    yield from verdict


def size_in_words(estimate: Estimate, level: float) -> str:
    low, high = estimate.conf_int(level)
    unclear = ", which is not clearly different from 0" if low <= 0 <= high else ""
    return f"{estimate.format(level=level)}{unclear}"


def bounds_finding(bounding: Bounding, level: float) -> str:
    effect = bounding.ate
    spec, ends = shared_format([effect.lower, effect.upper]), effect.conf_int(level)
    low, high, least, most = (
        write(each, spec) for each in (effect.lower.estimate, effect.upper.estimate, *ends)
    )
    sign = "So its sign is not known." if ends[0] <= 0 <= ends[1] else "So its sign is clear."
    return (
        f"If the instrument is valid, the average effect lies between {low} and {high} "
        f"({cells.percent_level(level)} CI {least} to {most}). {sign}"
    )
