"""The ways in which a user can name a regime."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivotr.core.notes import Note
from ivotr.engine.backend import Backend, Chances, Given
from ivotr.engine.decisions import check_probabilities
from ivotr.engine.request import Held
from ivotr.errors import IvotrError
from ivotr.frames.table import Values
from ivotr.report.sentences import give_warnings
from ivotr.results.rule import Rule
from ivotr.treatments.words import Words

Probability: TypeAlias = "float | Values | Callable[[pd.DataFrame], Values]"


@dataclass(frozen=True, eq=False)
class Randomized:
    """A regime that treats each person with a probability.

    Parameters
    ----------
    p : float, values, or function of the frame
        With ``Arms()``, a dict that gives each arm's label one of those. They add up to 1.

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | kids3 | samesex", ivotr.datasets.angrist_evans())
    >>> f"{res.difference(ivotr.Randomized(0.5), 'none'):.2f}"
    '-0.11 (95% CI -0.21 to -0.01)'
    """

    p: "Probability | Mapping[Any, Probability]"

    def __post_init__(self) -> None:
        if isinstance(self.p, Real):
            check_probabilities(np.array([float(self.p)]), "Randomized(p)")


@dataclass(frozen=True)
class Everyone:
    """A regime that gives one arm, or one level of a binary treatment, to all.

    Parameters
    ----------
    label : label of the treatment

    Examples
    --------
    >>> res = ivotr.evaluate("y ~ 1 | Arms(a) | z", ivotr.datasets.vitamin_a())
    >>> f"{res.difference(ivotr.Everyone(1), ivotr.Everyone(0)):.4f}"
    '0.0032 (95% CI 0.0010 to 0.0055)'
    """

    label: Hashable


class CrossFitted:
    """A result that stands for its learned rule, decided out of fold on its own rows."""

    _backend: Backend[Any]


Regime: TypeAlias = (
    "str | Values | Callable[[pd.DataFrame], Values] | Everyone | Randomized | Rule | CrossFitted"
)


def named_regimes(regimes: Mapping[str, Regime] | Iterable[str]) -> dict[str, Regime]:
    if isinstance(regimes, Mapping):
        return dict(regimes)
    listed = regimes if isinstance(regimes, list | tuple) else [regimes]
    if not all(isinstance(regime, str) for regime in listed):
        raise IvotrError("Give each regime a name, as in compare({'mine': regime}).")
    return {str(regime): str(regime) for regime in listed}


def is_observed(regime: object) -> bool:
    return isinstance(regime, str) and regime.lower().split() == ["as", "observed"]


def as_given(regime: object) -> Given:
    """Unwrap the public classes, which a backend does not know."""
    if isinstance(regime, CrossFitted):
        return regime._backend
    if isinstance(regime, Rule):
        return regime._record
    return Chances(regime.p) if isinstance(regime, Randomized) else regime


def read_regime(regime: Regime, backend: Backend[Held]) -> Held:
    """Read a regime that depends only on the covariates, and warn of any doubt about it."""
    if is_observed(regime):
        raise IvotrError(
            "'as observed' is people's own choice, and no function of the covariates. It can be "
            "used only in value(), difference() and compare()."
        )
    if isinstance(regime, Everyone):
        labels = backend.analysis.study.treated_labels
        return backend.constant(float(labels.level_of(regime.label, "In Everyone(), {}")))
    found: list[Note] = []
    read = backend.read(as_given(regime), found)
    give_warnings(found, backend.analysis)
    return read


def regime_name(regime: Regime, words: Words) -> str:
    if isinstance(regime, Rule | CrossFitted):
        return "the learned rule"
    if isinstance(regime, Everyone):
        return f"giving everyone {regime.label}"
    if not isinstance(regime, str):
        return "the given regime"
    fixed = {"all": words.doing_everyone, "none": words.doing_nobody}
    return fixed.get(regime.strip().lower(), f"{words.doing_if} {regime}")
