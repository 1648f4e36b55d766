"""How survival curves are made, for a study that has them."""

from collections.abc import Iterator

from ivotr.engine.analysis import Analysis
from ivotr.estimands.identification import Quantity


def sentences(analysis: Analysis) -> Iterator[str]:
    if analysis.study.times is not None and analysis.has(Quantity.LEVELS):
        yield (
            "Any survival curves repeat this analysis at each time, with survival beyond that time "
            "as the outcome and each regime held fixed. Their intervals are pointwise, and they "
            "are not constrained to fall."
        )
