"""The arguments that `evaluate`, `fit` and `bounds` share, checked in one place."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, fields
from datetime import timedelta
from functools import cached_property
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ivotr.core.arguments import check_choice, check_flag, check_integer, check_number
from ivotr.core.estimators import Estimator, gives_chances, is_classifier, is_estimator
from ivotr.core.parallel import Runner
from ivotr.data.choices import Choices
from ivotr.data.workload import check_refits
from ivotr.errors import IvotrError, listing
from ivotr.frames.table import PerRow
from ivotr.nuisance.glm import Family
from ivotr.nuisance.learners import PRESETS
from ivotr.nuisance.model import ROLES

TargetName = Literal["population", "compliers"]
Means = Literal["paper", "anchored"]
Missing = Literal["drop", "keep"]
Measure = Literal["mean", "survival"]
KEYS = (*ROLES, "observed")
Models: TypeAlias = "Mapping[str, PerRow | float | Estimator] | Literal['forest', 'boosting']"


@dataclass(frozen=True)
class Options:
    """`evaluate` documents each of these but `choices`, which a specification may bring."""

    target: TargetName
    means: Means | None
    nuisance: "Models | None"
    adaptive: bool
    family: Family | None
    treated: Hashable
    encouraged: Hashable
    weights: "PerRow | None"
    counts: "PerRow | None"
    cluster: "PerRow | None"
    strata: "PerRow | None"
    missing: Missing
    horizon: float | timedelta | None
    measure: Measure
    delta_floor: float
    folds: int
    seed: int
    n_jobs: int
    progress: bool | None
    choices: Choices

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the shared arguments out of an entry point's own."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls)})

    def __post_init__(self) -> None:
        check_choice("target", self.target, ("population", "compliers"))
        if self.means is not None:
            check_choice("means", self.means, ("paper", "anchored"))
        check_choice("missing", self.missing, ("drop", "keep"))
        check_choice("measure", self.measure, ("mean", "survival"))
        if self.horizon is not None:
            check_number("horizon, a time above 0,", self.horizon_as_number, 1e-300)
        check_flag("adaptive", self.adaptive)
        check_number("delta_floor", self.delta_floor, 0, 1)
        check_integer("folds", self.folds, 2)
        check_refits(self.models[1].values(), self.folds, f"folds={self.folds}")
        check_integer("seed", self.seed, 0)
        if "outcome" in self.models[1] and self.family is not None:
            raise IvotrError("family= is for GLMs, but the outcome's model is a learner. Drop one.")

    @property
    def horizon_is_duration(self) -> bool:
        return isinstance(self.horizon, timedelta | np.timedelta64)

    @property
    def horizon_as_number(self) -> Any:
        """The horizon, with a duration counted in days, as a column of them is."""
        horizon: Any = self.horizon
        return pd.Timedelta(horizon) / pd.Timedelta(days=1) if self.horizon_is_duration else horizon

    @property
    def blocks(self) -> list[Any]:
        """The names or values whose combinations are the strata."""
        return _names_or_values(self.strata)

    @property
    def clustering(self) -> Any:
        """The name or values of the clusters."""
        first, *others = _names_or_values(self.cluster) or [None]
        if others:
            raise IvotrError(
                f"cluster= has {listing([first, *others])}, but clustering is one way. Pass the "
                "one whose groups hold the others', or by which the instrument was assigned."
            )
        return first

    @cached_property
    def runner(self) -> Runner:
        return Runner(self.n_jobs, self.progress)

    @cached_property
    def models(self) -> tuple[dict[str, str], dict[str, Any], dict[str, Any]]:
        """The `nuisance` argument, sorted into formulas, estimators and known values."""
        return _sorted_choices(self.nuisance)


def _names_or_values(given: Any) -> list[Any]:
    # A list that repeats itself is a label for each row.
    names = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    if names and 0 < len(given) == len(set(given)):
        return list(given)
    return [] if given is None else [given]


def _sorted_choices(nuisance: Any) -> tuple[dict[str, str], dict[str, Any], dict[str, Any]]:
    if isinstance(nuisance, str) and nuisance in PRESETS:
        return {}, dict.fromkeys(KEYS, nuisance), {}
    if nuisance is not None and not isinstance(nuisance, Mapping):
        raise IvotrError(
            f"nuisance must be {listing(PRESETS)} or a dict with keys among {listing(KEYS, 6)}, "
            f"not {nuisance!r}."
        )
    formulas, estimators, known = {}, {}, {}
    for key, choice in (nuisance or {}).items():
        if key not in KEYS:
            raise IvotrError(f"nuisance has the unknown key {key!r}. Use {listing(KEYS, 6)}.")
        if is_estimator(choice) or (isinstance(choice, str) and choice in PRESETS):
            estimators[key] = choice
        elif isinstance(choice, str):
            if "~" not in choice:
                raise IvotrError(
                    f"nuisance[{key!r}] is {choice!r}. Write a formula with a tilde, as in "
                    f"'~ {choice}'; a preset, {listing(PRESETS)}; or known values, as a Series."
                )
            formulas[key] = choice
        elif isinstance(choice, Mapping):
            raise IvotrError(
                f"nuisance[{key!r}] cannot be a dict. If the chances are the same for everyone, "
                "write '~ 1'."
            )
        elif key in ("instrument", "delta") and (
            isinstance(choice, Real) or hasattr(choice, "__len__")
        ):
            known[key] = choice
        else:
            raise IvotrError(
                f"nuisance[{key!r}] must be a formula, a preset or a scikit-learn estimator, not "
                f"{type(choice).__name__}. Only 'instrument' and 'delta' can be known values."
            )
    return formulas, estimators, known


def check_estimator(key: str, estimator: Any, probabilities: Collection[str]) -> None:
    """Refuse a classifier, unless the model `key` is among those that predict `probabilities`."""
    if isinstance(estimator, str) or not is_classifier(estimator):
        return
    name = f"nuisance[{key!r}] is the classifier {type(estimator).__name__}"
    if key not in probabilities:
        raise IvotrError(f"{name}, but this model's target is continuous. Pass a regressor.")
    if not gives_chances(estimator):
        raise IvotrError(f"{name}, which has no predict_proba. Pass one that gives probabilities.")
