"""A pair of bounds, each with its uncertainty."""

from collections.abc import Iterable
from dataclasses import dataclass

from ivotr.core.numbers import number_format, write
from ivotr.inference.estimate import Estimate


def shared_format(estimates: Iterable[Estimate]) -> str:
    """Pick one format for a table, led by its larger errors."""
    listed = list(estimates)
    largest = max((each.se for each in listed), default=0.0)
    return number_format([largest], [each.estimate for each in listed])


@dataclass(frozen=True, repr=False)
class Interval:
    """A lower and an upper bound, each an `Estimate`.

    Examples
    --------
    >>> effect = ivotr.bounds("y ~ 1 | a | z", ivotr.datasets.vitamin_a()).ate
    >>> f"{effect:.4f}"
    '-0.1946 to 0.0054 (95% CI -0.2019 to 0.0069)'
    """

    lower: Estimate
    upper: Estimate

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give an interval that covers both bounds, and so the quantity, at `level`."""
        return self.lower.conf_int(level)[0], self.upper.conf_int(level)[1]

    def __format__(self, spec: str) -> str:
        spec = spec or shared_format([self.lower, self.upper])
        ends = [
            write(end, spec) for end in (self.lower.estimate, self.upper.estimate, *self.conf_int())
        ]
        return "{} to {} (95% CI {} to {})".format(*ends)

    def __str__(self) -> str:
        return format(self)

    def __repr__(self) -> str:
        return f"Interval({self})"
