"""Put the methods section together, from its paragraphs."""

from collections.abc import Iterator, Mapping

from ivotr.engine.analysis import Analysis
from ivotr.engine.learned import Learned
from ivotr.errors import joined
from ivotr.methods import (
    curves,
    departures,
    estimands,
    estimation,
    learning,
    population,
    uncertainty,
)
from ivotr.report import context
from ivotr.report.document import Document
from ivotr.report.references import Sources


def methods_section(
    analysis: Analysis, learned: Learned | None, versions: Mapping[str, str], only_bounds: bool
) -> tuple[Document, Sources]:
    """Give the text, with its references as notes, and what it cites."""
    sources = Sources()
    topics = topics_of(analysis, learned, sources, only_bounds)
    return put_together(analysis, topics, sources, versions)


def topics_of(
    analysis: Analysis, learned: Learned | None, sources: Sources, only_bounds: bool
) -> list[list[str]]:
    """Give the sentences of each paragraph but the last."""
    return [
        [
            *population.sentences(analysis, sources),
            *estimands.sentences(analysis, sources, only_bounds),
        ],
        [*estimation.sentences(analysis, sources, only_bounds), *curves.sentences(analysis)],
        [*uncertainty.sentences(analysis, sources, only_bounds)],
        [] if learned is None else [*learning.sentences(learned, sources)],
    ]


def put_together(
    analysis: Analysis, topics: list[list[str]], sources: Sources, versions: Mapping[str, str]
) -> tuple[Document, Sources]:
    """Make a paragraph of each topic's sentences, and close with the software."""
    closing = [*departures.sentences(analysis), *_software(analysis, sources, versions)]
    paragraphs = tuple(" ".join(each) for each in (*topics, closing) if each)
    names = context.names(analysis)
    return Document(
        "Methods", [], [], [], sources.listed(), names, paragraphs, "References"
    ), sources


def _software(analysis: Analysis, sources: Sources, versions: Mapping[str, str]) -> Iterator[str]:
    others = joined(f"{name} {versions[name]}" for name in ("statsmodels", "scikit-learn"))
    yield (
        f"We used ivotr {versions['ivotr']} in Python {versions['Python']}, with {others}, and the "
        f"seed {analysis.nuisance.seed}."
    )
    if steps := [f'{step} (under "{where}")' for step, where in sources.own_steps.items()]:
        yield (
            "These steps are ivotr's own and unpublished, and are set out in the Methods page of "
            f"its manual: {'; '.join(steps)}."
        )
