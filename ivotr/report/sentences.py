"""Notes as sentences, in the user's own names."""

from collections.abc import Callable, Iterable
from functools import partial
from string import Formatter
from typing import Any

from ivotr.core.notes import Note, Rank
from ivotr.core.numbers import percent
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.errors import IvotrWarning, count, joined, listing, warn
from ivotr.estimands.keys import Key
from ivotr.frames.labels import as_written
from ivotr.nuisance.model import ROLES, Fallback

FALLBACKS = {
    Fallback.UNCONVERGED: "did not converge",
    Fallback.SEPARATED: "predicts some rows with certainty",
    Fallback.UNINFORMED: "has no rows for some term, such as a rare level, so gives it the average",
    Fallback.PLAIN_MEAN: "has too few rows for its terms, and is a plain mean",
    Fallback.COMMON_SLOPES: "has few rows or clusters for its terms, and has common slopes",
    Fallback.SHRUNK: "has few rows or clusters for its terms, and shrinks them",
    Fallback.POOLED_SLOPES: "has few rows or events, and borrows its slopes from all rows",
    Fallback.IDENTITY_LINK: "has no root with a bounded link, and uses the identity link",
    Fallback.RESAMPLED: "takes no sample weights, so its rows were resampled by their weights",
    Fallback.CLIPPED: "was kept within 0.01 and 0.99",
    Fallback.UNIDENTIFIED: "is not identified, and treats nobody",
}


class _Wording(Formatter):
    """Adds formats to `str.format`, as in ``{rows:rows}`` for "1,200 rows"."""

    def __init__(self, study: Study) -> None:
        self.formats: dict[str, Callable[[Any], str]] = {
            "rows": count,
            "percent": percent,
            "listing": listing,
            "written": as_written,
            "fallback": FALLBACKS.__getitem__,
            "models": partial(subjects, study),
            "cell": partial(_where, study),
            "inequality": lambda pair: inequality_name(study, *pair),
            "range": lambda ends: ("at " if ends[0] == ends[1] else "from ") + range_words(*ends),
        }

    def format_field(self, value: Any, spec: str) -> str:
        return self.formats[spec](value) if spec in self.formats else format(value, spec)


def sentence(note: Note, analysis: Analysis) -> str:
    """Fill in a note's text, from its figures and these names of the study's own."""
    study, role = analysis.study, analysis.identification.weighted_by
    assigner, treatment = study.role(role)[0], study.treatment
    names = {
        "role": role,
        "outcome": study.outcome_name,
        "treated": study.treated_labels.says(),
        "assigned": assigner.says(),
        "assigner": assigner.name,
        "instrument": ("one SD of the index of " if study.instruments else "")
        + study.name_of("instrument"),
        "uptake": treatment.first_stage_response if treatment else "the chance of treatment",
    }
    where = "" if note.sampled is None else f"In a sample of {count(note.sampled)}: "
    return where + _Wording(study).format(note.kind.text, **{**names, **note.figures})


def sentences(notes: Iterable[Note], analysis: Analysis, rank: Rank | None = None) -> list[str]:
    """Word the notes, or those of one `rank`."""
    return [sentence(each, analysis) for each in notes if rank in (None, each.kind.rank)]


def give_warnings(notes: Iterable[Note], analysis: Analysis) -> None:
    warned = {sentence(each, analysis): each.kind for each in notes if each.kind.category}
    for message, kind in warned.items():
        warn(message, kind.category or IvotrWarning, kind.code)


def range_words(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (low, high)))


def inequality_name(study: Study, t: int, s: int) -> str:
    treatment, instrument = (study.role(role)[0] for role in ("treatment", "instrument"))
    return f"{treatment.says(t)}, with the event under {instrument.says(s)}"


def subjects(study: Study, models: list[Key]) -> str:
    """Say what some models predict."""
    by_response: dict[str | Key, list[Key]] = {}
    for key in models:
        role = key.role.removeprefix("common_")
        role = role if role in (*ROLES, "rule", "observed") else "outcome"
        by_response.setdefault(key if role == "gamma" else role, []).append(key._replace(role=role))
    return joined(_subject(study, keys[0], len(keys)) for keys in by_response.values())


def _subject(study: Study, key: Key, groups: int) -> str:
    if key.role == "rule":
        return "whom to treat"
    if key.role == "observed":
        return f"whether {study.outcome_name} is seen"
    if key.role == "delta":
        return f"how far {study.name_of('instrument')} moves {study.name_of('treatment')}"
    if key.role == "gamma" and key.treated is None:
        return f"the effect on {study.outcome_name}"
    where = _where(study, key)
    if key.role == "gamma":
        return f"{study.outcome_name} with {where} for all"
    if groups > 1:
        return f"{study.name_of(key.role)} in {groups} groups"
    return f"{study.name_of(key.role)} where {where}" if where else study.name_of(key.role)


def _where(study: Study, key: Key) -> str:
    levels = {"treatment": key.treated, "instrument": key.encouraged}
    return " and ".join(study.role(r)[0].says(k) for r, k in levels.items() if k is not None)
