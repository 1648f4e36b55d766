"""What is asked for, when a regime is valued."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from ivotr.estimands.estimand import Estimand

Held = TypeVar("Held")  # A backend's own form of a regime.


@dataclass(frozen=True)
class Request(Generic[Held]):
    """Asks for a regime's value under an `estimand`, `net` of cost or not."""

    regime: Held
    estimand: Estimand
    net: bool = True
    estimator: str = "mr"
