"""How a study's estimates were carried to another population."""

from collections.abc import Iterator

from ivotr.engine.transport import Transport
from ivotr.errors import count, joined
from ivotr.estimands.identification import Quantity
from ivotr.report.references import Sources


def sentences(transport: Transport, sources: Sources) -> Iterator[str]:
    population, terms = transport.population, transport.terms
    details = f" ({'; '.join(population.description)})" if population.description else ""
    yield (
        "The estimates were then transported to another population, from a sample of "
        f"{count(len(population.shares))}{details} of its covariates."
    )
    means = ""
    if transport.analysis.has(Quantity.LEVELS):
        means = " Transported means assume the same of the mean outcome under each regime."
    yield (
        f"This assumes that the study has people like all of that population's, and that given "
        f"{joined(terms.inputs)} the average effect is the same in both.{means}"
    )
    added = " and of the terms added to the default models" if terms.names[terms.given :] else ""
    yield (
        f"Entropy balancing {sources.cite('hainmueller2012')} weighted the study to the "
        f"population's means of the covariates' terms{added}, which left an effective sample size "
        f"of {transport.balanced.effective_size:,.0f}."
    )
    yield (
        "The weighted mean of the scores was augmented by their weighted linear regression on the "
        "same terms, so that it is consistent if either the weights or that regression is right "
        f"{sources.cite('dahabreh2020')}."
    )
    yield (
        "Its standard errors took the two samples as independent, included the estimation of the "
        "weights and the regression, and used residuals that left each unit out. Its intervals "
        "used Student's t, with Satterthwaite's degrees of freedom for the weights."
    )
    sources.own("the transport of instrumental scores, and its errors", "Another population")
