"""A regime's value in another population, doubly robustly. docs/methods/transport.md derives it.

mean[.] is over the study's n rows, and mean*[.] over the population's m. Both are weighted.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ivotr.core.arrays import Array, moments
from ivotr.core.numbers import significant
from ivotr.core.tracked import Tracked
from ivotr.data.population import RESTRICT, Population, SharedTerms, shared_terms
from ivotr.engine.analysis import Analysis
from ivotr.engine.predictions import matrix_of
from ivotr.errors import IvotrError, NotIdentifiedError
from ivotr.estimands.identification import Quantity
from ivotr.estimands.keys import Key
from ivotr.estimands.learning import BOUNDED
from ivotr.formulas.boosted import Boosted
from ivotr.inference.estimate import Estimate, own_noise
from ivotr.inference.fold_variance import Decisions, fold_spread, two_actions
from ivotr.inference.population_sample import PopulationSample
from ivotr.nuisance.entropy_balancing import Balanced, entropy_balance

# Our choices: the fewest effective people, and clusters, that balancing may leave.
FEWEST_PEOPLE, FEWEST_UNITS = 20, 4


@dataclass(frozen=True, eq=False)
class Carried:
    """One regime in both samples.

    Attributes
    ----------
    valued : its decisions in the study, which for a learned rule are cross-fitted.
    in_study, in_population : (n,) and (m,), the chance that the regime itself treats each row.
    """

    valued: Decisions
    in_study: Array
    in_population: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """An action's `score` (n,), its `coef` (k,), and each row's fit `left_out` of its unit (n,)."""

    score: Tracked
    coef: Array
    left_out: Array


@dataclass(frozen=True, eq=False)
class Transport:
    """A study, `balanced` to a `population`. `target` (m, k) is x for that population's rows."""

    analysis: Analysis
    population: Population
    terms: SharedTerms
    balanced: Balanced
    target: Array
    _family: object = field(default_factory=object)
    _regressions: dict[bool, list[Regression]] = field(default_factory=dict)

    def constant(self, share: float) -> Carried:
        here, there = (np.full(len(each), share) for each in (self.balanced.x, self.target))
        return Carried(self.analysis.constant(share), here, there)

    def regressions(self, net: bool) -> list[Regression]:
        """Regress each action's score Gamma_t on x, under the balancing weights."""
        analysis, net = self.analysis, net and bool(self.analysis.goal.cost)
        if net not in self._regressions:
            untreated, treated = analysis.action_scores(analysis.estimand)
            self._regressions[net] = [
                Regression(score, self.balanced.coef(v := score.value), self.balanced.left_out(v))
                for score in (untreated, treated - analysis.charge if net else treated)
            ]
        return self._regressions[net]

    def value(self, regime: Carried, net: bool = True) -> Estimate:
        """Give ``sum_t {mean[u C_t Gamma_t] + mean*[D_t x'beta_t] - mean[u D_t x'beta_t]}``.

        D_t is the regime's chance of action t, and C_t the same but cross-fitted. The value is
        right if either the weights u or the regressions are (Dahabreh and others 2020). With

            a_t = A^-1 (mean*[D_t x] - mean[u D_t x])
            R   = sum_t {(C_t + x'a_t) Gamma_t - (D_t + x'a_t) x'beta_t}

        and gamma the regression of R on x, a row of the study has the influence ``u (R -
        x'gamma)``, and one of the population ``sum_t D_t x'beta_t + x'gamma``, less the value.
        a_t carries the error of beta_t, and gamma that of u. The sandwich adds that of the study's
        models. In the study's influence, x'beta_t is fitted without the row's own unit.
        """
        analysis, balanced, population = self.analysis, self.balanced, self.population
        x, fits = balanced.x, self.regressions(net)
        here, there = two_actions(regime.in_study).T, two_actions(regime.in_population).T
        scored, modelled = Tracked(np.zeros(len(x))), np.zeros(len(self.target))
        fitted, left_out, estimate = np.zeros(len(x)), np.zeros(len(x)), 0.0
        for fit, crossed, ours, theirs in zip(fits, regime.valued.probabilities.T, here, there):
            gap = (population.shares * theirs) @ self.target - (balanced.shares * ours) @ x
            estimate += balanced.shares @ (crossed * fit.score.value) + gap @ fit.coef
            through_beta = x @ (balanced.inverse @ gap)
            scored = scored + fit.score * (crossed + through_beta)
            fitted += (ours + through_beta) * (x @ fit.coef)
            left_out += (ours + through_beta) * fit.left_out
            modelled += theirs * (self.target @ fit.coef)
        gamma = balanced.coef(scored.value - fitted)
        noise = own_noise(analysis.mean((scored - (left_out + x @ gamma)) * balanced.u))
        noise = replace(noise, df=min(noise.df, balanced.df))
        if regime.valued.by_fold:
            effect = balanced.u * (fits[1].score - fits[0].score).value
            noise = replace(
                noise, spread=fold_spread(regime.valued, Tracked(effect), analysis.rows)
            )
        parts = noise, self._sampled(modelled + self.target @ gamma)
        return Estimate(float(estimate), parts, bool(analysis.study.y.min() >= 0), self._family)

    def _sampled(self, values: Array) -> PopulationSample:
        """Give the error of ``mean*[values]``."""
        shares = self.population.shares
        influence = (values - shares @ values) * shares * len(shares)
        return PopulationSample(influence, shares, self.population.unit_of, self._columns)

    @cached_property
    def _columns(self) -> dict[str, Array]:
        return dict(zip(self.terms.names[: self.terms.given], self.terms.in_population.T))


def require_transportable(analysis: Analysis) -> None:
    """Refuse an analysis whose scores are not for everyone who has the study's covariates."""
    analysis.estimand.require("Another population's effect", Quantity.DIFFERENCES)
    analysis.estimand.require("transport()", Quantity.RANDOMISED)
    if not analysis.has(Quantity.EVERYONE):
        raise NotIdentifiedError(
            "transport() cannot be used with target='compliers': who would comply in another "
            "population is unknown. Call update(target='population') first."
        )
    if analysis.goal.method in BOUNDED:
        raise IvotrError(
            f"transport() cannot carry the bounds of method={analysis.goal.method!r}. If you "
            "accept the assumptions behind a single number, pass this fit as a regime to "
            "evaluate(...).transport(population)."
        )
    if not analysis.study.covariates.matrix_spec.inputs:
        raise IvotrError(
            "The formula has no covariates by which the populations could differ. Add those that "
            "the effect may vary with."
        )


def terms_to_balance(analysis: Analysis, population: Population) -> SharedTerms:
    """Take the default models' terms, but for any boosted one, which holds the rows' outcomes."""
    shapes = matrix_of(analysis, Key("pooled")).shapes
    return shared_terms(
        analysis.study, [k for k in shapes if not isinstance(k, Boosted)], population
    )


def balance_to(analysis: Analysis, population: Population, terms: SharedTerms) -> Transport:
    """Weight the study to the population's means, or refuse if few or none of its rows could."""
    rows, (x, target) = analysis.rows, terms.bases(analysis.rows)
    u, reached = entropy_balance(x, rows, population.shares @ target)
    balanced, before = Balanced(x, u, rows), Balanced(x, np.ones(len(x)), rows)
    if not reached:
        raise _uncovered(terms, population, before, balanced, "no weights give it all of")
    for size, own, fewest, noun in (
        (balanced.effective_size, before.effective_size, FEWEST_PEOPLE, "people"),
        (balanced.effective_units, before.effective_units, FEWEST_UNITS, "clusters"),
    ):
        if size < min(fewest, own / 2):
            why = f"it keeps only {size:.1f} effective {noun} when weighted to"
            raise _uncovered(terms, population, before, before, why)
    return Transport(analysis, population, terms, balanced, target)


def _uncovered(
    terms: SharedTerms, population: Population, before: Balanced, after: Balanced, why: str
) -> NotIdentifiedError:
    """Name the terms that are the farthest from the population's means `after` some weights."""
    centre, spread = moments(terms.in_study, before.rows.weights)
    wanted = population.shares @ terms.in_population
    gaps = np.abs(after.shares @ terms.in_study - wanted) / np.where(spread > 0, spread, np.inf)
    worst = [k for k in np.argsort(-gaps)[:3] if gaps[k] >= gaps.max() / 2]
    means = "; ".join(
        f"{terms.names[k]!r}, whose mean is {significant(centre[k], 4)} in the study and "
        f"{significant(wanted[k], 4)} in the population"
        for k in worst
    )
    return NotIdentifiedError(
        f"The study does not cover the population: {why} the population's means. The most at "
        f"fault: {means}. {RESTRICT}."
    )
