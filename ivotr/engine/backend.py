"""What a result asks of the place where its rows are: memory, or a Dask frame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar, cast

from ivotr.core.arrays import Array
from ivotr.core.notes import Note
from ivotr.core.thresholds import WEAK_F
from ivotr.data.attrition import AttritionTest
from ivotr.design.design import Design
from ivotr.engine.analysis import Analysis
from ivotr.engine.groups import Placement, Subgroup
from ivotr.engine.learned import Learned
from ivotr.engine.request import Held, Request
from ivotr.estimands.estimand import Estimand
from ivotr.estimands.identification import Quantity
from ivotr.estimands.targets import Target
from ivotr.inference.estimate import Estimate, FirstStage
from ivotr.inference.robust import ConfidenceSet

Found = TypeVar("Found")
# A regime or group as a user may give it: text, values, a function, `Chances`, a `RuleRecord`, or
# the `Backend` of a fit, which stands for its rule.
Given: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Chances:
    """A regime that treats with the probability `p`: a number, values or a function."""

    p: Any


@dataclass(frozen=True, eq=False)
class Valued:
    """A regime's `value`, and the `share` of all people that it treats."""

    value: Estimate
    share: float


@dataclass(frozen=True)
class Span:
    """A fitted quantity runs from `low` to `high`, and is too `extreme` to use in so many rows."""

    low: float
    high: float
    extreme: int


@dataclass(frozen=True, eq=False)
class Modifiers:
    """The effect's projection on the covariates' basis, and the rows that each term sets apart."""

    coef: Array
    covariance: Array
    rows_apart: Sequence[int]


class Backend(ABC, Generic[Held]):
    """Gives the estimates that need every row. All else is written once, on top of it.

    Attributes
    ----------
    analysis : of all rows; or of a sample, which then gives names and settings.
    learned : the rule, for a fit.
    """

    def __init__(self, analysis: Analysis, learned: Learned | None) -> None:
        self.analysis, self.learned = analysis, learned
        self._found: dict[Callable[[Analysis], Any], Any] = {}

    def once(self, find: Callable[[Analysis], Found]) -> Found:
        """Call `find` on the analysis, and keep the result for whoever next asks."""
        if find not in self._found:
            with self.analysis.nuisance.runner.on_blocks():
                self._found[find] = find(self.analysis)
        return cast(Found, self._found[find])

    @property
    def weak(self) -> bool:
        """Say whether ``(F - 1) sqrt(k) < 9``, for k instruments. With one, that is F < 10.

        With many, a jackknife index's strength goes by ``(F - 1) sqrt(k)`` (Mikusheva and Sun
        2022). The 9 is ours, set to agree with the usual rule for one.
        """
        if not self.analysis.has(Quantity.FIRST_STAGE):
            return False
        several = self.analysis.study.instruments
        count = 1 if several is None else several.count
        return bool((self.first_stage.f_statistic - 1) * count**0.5 < WEAK_F - 1)

    def value(self, regime: Held, net: bool = True, estimand: Estimand | None = None) -> Estimate:
        return self.values([Request(regime, estimand or self.analysis.estimand, net)])[0].value

    def average_effect(self, target: Target, net: bool = False) -> Estimate:
        """Give the `target`'s value of treating all, less that of treating none."""
        estimand = self.analysis.estimand.for_target(target)
        none, everyone = self.values(Request(self.constant(d), estimand, net) for d in (0.0, 1.0))
        return everyone.value - none.value

    # Where the rows are.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of people."""

    @property
    @abstractmethod
    def design(self) -> Design:
        """The design that the estimates' influence functions belong to."""

    @property
    @abstractmethod
    def all_rows(self) -> Analysis | None:
        """The analysis of every row, if they are in memory."""

    @abstractmethod
    def in_memory(self, what: str) -> Analysis:
        """Give `all_rows`, or refuse `what` by name."""

    sampled: int | None = None  # The rows in `analysis`, if they are not all.
    frame: Any = None  # Rows that are read only when needed.
    description = ""  # For a result's repr.

    @abstractmethod
    def about_rows(self) -> list[str]:
        """Give the phrases that follow the number of rows in a summary."""

    def about_first_stage(self) -> str | None:
        """Give a summary's line on the instrument's strength, unless it is the usual one."""
        return None

    @abstractmethod
    def about_rule(self) -> list[str]:
        """Give sentences that must follow the verdict on the rule."""

    @abstractmethod
    def about_fitting(self) -> list[str]:
        """Give sentences on how the models and the rule were fitted."""

    @property
    @abstractmethod
    def dropped_for(self) -> Mapping[str, int]:
        """The people dropped for a missing value of each column."""

    # Regimes and their values.

    @abstractmethod
    def constant(self, share: float) -> Held: ...

    @abstractmethod
    def as_observed(self) -> Held: ...

    @abstractmethod
    def read(self, given: Given, found: list[Note]) -> Held:
        """Read a regime that depends only on the covariates, and add any warnings to `found`."""

    @property
    @abstractmethod
    def learned_regime(self) -> Held | None:
        """The regime that values the rule out of sample, unless none is to be valued."""

    @abstractmethod
    def decisions_in_analysis(self, regime: Held) -> Array | None:
        """Give the regime's chance of treating each row of `analysis`, if that can be told."""

    @abstractmethod
    def values(self, requests: Iterable[Request[Held]]) -> list[Valued]: ...

    @abstractmethod
    def expect(self, requests: Sequence[Request[Held]], unencouraged: bool) -> None:
        """Hear what a summary will ask for, so as to estimate it all in the same walks."""

    @abstractmethod
    def unencouraged(self) -> Estimate:
        """Everyone's mean, net of cost, if nobody were encouraged."""

    @abstractmethod
    def robust_set(self, regime: Held, versus: Held | None, level: float) -> ConfidenceSet: ...

    # Groups. Each adds any warnings to `found`.

    @abstractmethod
    def groups_where(self, named: Mapping[str, Given], found: list[Note]) -> list[Subgroup]: ...

    @abstractmethod
    def groups_by_rule(self, rule: Given, found: list[Note]) -> tuple[list[Subgroup], Placement]:
        """Give those whom a rule treats and does not, and how they were placed."""

    @abstractmethod
    def groups_by_column(self, by: Given, found: list[Note]) -> list[Subgroup]: ...

    # What the checks and the summary read.

    @property
    @abstractmethod
    def first_stage(self) -> FirstStage: ...

    @property
    @abstractmethod
    def modifiers(self) -> Modifiers: ...

    @property
    @abstractmethod
    def attrition_test(self) -> AttritionTest | None: ...

    @abstractmethod
    def propensity_span(self) -> Span: ...

    @abstractmethod
    def delta_span(self) -> tuple[Span, int] | None:
        """Give delta's span, and its rows of the other sign; or None if no estimate has used it."""

    @abstractmethod
    def fallback_notes(self) -> list[Note]: ...
