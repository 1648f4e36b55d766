"""The one place that asks what a study has recorded."""

from collections.abc import Collection

from ivotr.core.arrays import Array
from ivotr.identification.base import Figure, Identification
from ivotr.identification.instrumented import Population
from ivotr.identification.unconfounded import Unconfounded
from ivotr.identification.unrecorded import KnownFirstStage, Unrecorded


def identify(
    treatment: Array | None, instrument: Array | None, known: Collection[str], compliers: bool
) -> Identification:
    chosen: Identification
    if instrument is None:
        chosen = Unconfounded()
    elif treatment is None:
        chosen = KnownFirstStage() if "delta" in known else Unrecorded()
    else:
        chosen = Population()
    if compliers:
        chosen.require("target='compliers'", Figure.ASSIGNMENT)
    return chosen.for_target(compliers)
