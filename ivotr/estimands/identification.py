"""What a kind of study identifies, by which scores, and under which assumptions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

import numpy as np

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.estimands import learning
from ivotr.estimands.keys import Key
from ivotr.estimands.learning import LearningScore, Refiner
from ivotr.estimands.scores import ActionScores, Scores

Ratios = list[tuple[Tracked, Tracked]]  # An estimate, as a sum of ratios of two scores' means.


class Quantity(Enum):
    """The kinds of estimate that some studies cannot give."""

    TREATMENT = auto()  # Whatever needs it to be recorded.
    TWO_TREATMENTS = auto()  # Whatever needs it to be binary too.
    TWO_ACTIONS = auto()  # Whatever is about the one effect of treating, against not treating.
    COMPLIERS = auto()  # Whatever needs the instrument to have one group of them.
    LEVELS = auto()  # Values themselves.
    DIFFERENCES = auto()
    INSTRUMENT = auto()  # Whatever needs one, of any kind.
    ASSIGNMENT = auto()  # The value of setting the instrument, and whatever needs a binary one.
    TWO_ARMS = auto()  # Overlap, and whatever needs the weights to come from two groups.
    RANDOMISED = auto()  # Whatever needs the instrument to be as good as random in all the rows.
    FIRST_STAGE = auto()
    EVERYONE = auto()  # Whatever is about all people, such as the outcome that was observed.
    RULE = auto()  # The target's best rule, by the instrument.


class Assumption(Enum):
    VALID_INSTRUMENT = auto()
    CONTINUITY = auto()  # What stands for a valid instrument at a cutoff.
    MONOTONICITY = auto()
    NO_COMMON_MODIFIER = auto()  # Of compliance and the effect: Assumption 7.
    INDEPENDENT_COMPLIANCE = auto()  # Independent compliance type: Assumption 8.
    SAME_GAINS = auto()  # For the treated and the untreated.
    ARMS_ALIKE = auto()  # The same gains, whichever of several arms people took.
    ADDITIVE_COMPLIANCE = auto()
    MONOTONE_INDEX = auto()
    SAME_AT_EVERY_DOSE = auto()
    MONOTONE_DOSE = auto()
    NO_CONFOUNDING = auto()


@dataclass(frozen=True)
class Identification(ABC):
    """A kind of study. It has scores for the population, and with an instrument for compliers.

    The mean of an action's score is the mean outcome if all took that action. For compliers it is
    that mean times their share.

    Attributes
    ----------
    formulas : the class that makes the scores' parts from the fitted models.
    weighted_by : the role whose propensity score the scores divide by.
    unused : the models that have no part, each with the reason.
    effect_models : the models whose sum, with these factors, is the effect given the covariates.
    no_anchor : why the population's means cannot be anchored, or None if they can.
    robustness : of the population's scores, as a word.
    """

    formulas: ClassVar[type[Scores]] = Scores
    weighted_by: ClassVar[str] = "instrument"
    unused: ClassVar[Mapping[str, str]] = {}
    no_anchor: ClassVar[str | None] = "the formula lacks the treatment or the instrument"
    robustness: ClassVar[str] = "doubly"
    complier_assumption: ClassVar[Assumption] = Assumption.MONOTONICITY

    @property
    def effect_models(self) -> Mapping[Key, float]:
        return {Key("gamma", 1): 1.0, Key("gamma", 0): -1.0}

    @property
    def lacks(self) -> Mapping[Quantity, str]:
        """Each quantity that the population lacks, with the end of a sentence that says why."""
        return {}

    @property
    def compliers_lack(self) -> Mapping[Quantity, str]:
        return self.lacks

    @abstractmethod
    def population_assumptions(self, anchored: bool) -> tuple[Assumption, ...]: ...

    @abstractmethod
    def population_scores(self, scores: Scores, estimator: str, anchored: bool) -> ActionScores: ...

    @abstractmethod
    def population_learning_score(
        self, scores: Scores, method: str, refiner: Refiner
    ) -> LearningScore:
        """Give the score of each row's effect that the population's rule is learned from."""

    def complier_scores(self, scores: Scores, estimator: str) -> ActionScores:
        """Give 0 and the intention-to-treat score, so that values are measured from no action."""
        return Tracked(np.zeros(len(scores.s))), scores.intention_to_treat(estimator)

    def complier_learning_score(
        self, scores: Scores, method: str, refiner: Refiner
    ) -> LearningScore:
        """Give a score of the instrument's effect, which has the sign of the compliers' effect."""
        return learning.instrument_effect(scores, method, refiner)

    def complier_share(self, scores: Scores, estimator: str) -> Tracked | None:
        """Give K, whose mean is the share of compliers; or None if that is unknown."""
        return scores.compliance(estimator)

    def population_group_effect(self, scores: Scores, group: Array) -> Ratios:
        """Give ``mean[g (Gamma_1 - Gamma_0)] / mean[g]``, for each row's weight g in a group."""
        untreated, treated = self.population_scores(scores, "mr", False)
        return [((treated - untreated) * group, Tracked(group))]

    def complier_group_effect(self, scores: Scores, group: Array) -> Ratios:
        """Give ``mean[g (N_1 - N_0)] / mean[g K]``, for each row's weight g in a group."""
        untreated, treated = self.complier_scores(scores, "mr")
        return [((treated - untreated) * group, scores.compliance() * group)]

    def observed_score(self, scores: Scores, anchored: bool) -> Tracked:
        """Give the score of the mean outcome as things were, which is Y."""
        return scores.y

    def fit_population_models(self, scores: Scores) -> None:
        self.population_scores(scores, "mr", False)

    def contrast(self, scores: Scores) -> Array:
        """Give a weight with mean 0 at every L, which is the instrument's contrast r: (n,)."""
        return scores.r.value

    def exposure(self, scores: Scores) -> Array:
        """Give the treatment that the contrast moves: (n,)."""
        return scores.t
