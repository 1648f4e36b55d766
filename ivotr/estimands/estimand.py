"""An estimand: the values of regimes for some target, as some kind of study identifies them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ivotr.core.arrays import Array
from ivotr.core.tracked import Tracked
from ivotr.errors import NotIdentifiedError
from ivotr.estimands.identification import Assumption, Identification, Quantity, Ratios
from ivotr.estimands.learning import LearningScore, Refiner
from ivotr.estimands.scores import ActionScores, Scores
from ivotr.estimands.targets import Target


@dataclass(frozen=True)
class Locality:
    """Where the target's people are. By default that is anywhere in the study.

    Attributes
    ----------
    qualifier : the words that follow the name of each estimate, with a space before them.
    validity : the assumption that makes the instrument valid there.
    lacking : the quantities that it cannot give, for the `reason` that ends a sentence.
    """

    qualifier: str = ""
    validity: Assumption = Assumption.VALID_INSTRUMENT
    lacking: tuple[Quantity, ...] = ()
    reason: str = ""


AT_THE_CUTOFF = Locality(
    " at the cutoff",
    Assumption.CONTINUITY,
    (Quantity.RANDOMISED, Quantity.TWO_ARMS),
    "cannot be used with Cutoff(), whose sides are alike only at the cutoff. See "
    "average_effects(), subgroups(), checks() and plot('cutoff').",
)


@dataclass(frozen=True)
class Estimand:
    """What the rest of the package asks for scores, assumptions, and what cannot be given."""

    identification: Identification
    target: Target
    locality: Locality = Locality()

    def for_target(self, target: Target) -> "Estimand":
        """Give the same study's estimand for `target`. Its own keeps its kind of mean."""
        return self if target.name == self.target.name else replace(self, target=target)

    def with_means(self, anchored: bool) -> "Estimand":
        return replace(self, target=replace(self.target, anchored=anchored))

    @property
    def assumptions(self) -> tuple[Assumption, ...]:
        own, valid = self.target.assumptions(self.identification), Assumption.VALID_INSTRUMENT
        return tuple(self.locality.validity if each is valid else each for each in own)

    @property
    def no_anchor(self) -> str | None:
        """Why the means cannot be anchored, or None if they can."""
        return self.target.no_anchor(self.identification)

    @property
    def _lacks(self) -> Mapping[Quantity, str]:
        local = dict.fromkeys(self.locality.lacking, self.locality.reason)
        return local | dict(self.target.lacks(self.identification))

    def has(self, quantity: Quantity) -> bool:
        return quantity not in self._lacks

    def require(self, subject: str, *quantities: Quantity) -> None:
        """Refuse `subject`, with the reason, if it needs a quantity that is not identified."""
        lacks = self._lacks
        for quantity in (each for each in quantities if each in lacks):
            raise NotIdentifiedError(f"{subject} {lacks[quantity]}")

    def action_scores(self, scores: Scores, estimator: str) -> ActionScores:
        """Give each action's score, before cost: Gamma_t for everyone, or N_t for compliers."""
        return self.target.scores(self.identification, scores, estimator)

    def share(self, scores: Scores, estimator: str = "mr") -> Tracked | None:
        """Give the score of the target's share of all rows: K, or None if it is everyone."""
        return self.target.share(self.identification, scores, estimator)

    def observed_score(self, scores: Scores) -> Tracked:
        return self.identification.observed_score(scores, self.target.anchored)

    def learning_score(self, scores: Scores, method: str, refiner: Refiner) -> LearningScore:
        """Give the signed score G that the target's rule is learned from, before cost."""
        return self.target.learning_score(self.identification, scores, method, refiner)

    def cost_bearers(self, scores: Scores, method: str) -> Array | float:
        """Give the factor on a cost in each row's G: 1, or K, as only compliers change."""
        share = self.share(scores, method)
        return 1.0 if share is None else share.value

    def group_effect(self, scores: Scores, group: Array) -> Ratios:
        """Give the ratios of means that add up to the target's average effect in a group."""
        return self.target.group_effect(self.identification, scores, group)

    def fit_models(self, scores: Scores) -> None:
        """Fit the models that values need."""
        self.target.fit_models(self.identification, scores)
