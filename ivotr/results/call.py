"""A call to `evaluate`, `fit` or `bounds`, kept so that it can be described and repeated."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ivotr.data.choices import Choices
from ivotr.data.options import Options
from ivotr.data.plan import COVARIATES, RuleNeeds
from ivotr.data.study import Study
from ivotr.errors import IvotrError, listing
from ivotr.formulas.updating import updated_formula
from ivotr.formulas.writing import written_terms
from ivotr.frames.table import Frame
from ivotr.results.given_rows import is_per_row, renews, require_same_rows, rows_behind

# These change no result, and are no part of a specification.
RUNTIME = ("n_jobs", "progress")


class Source(NamedTuple):
    """Stands in for a formula, when some `choices` come with it."""

    formula: str
    choices: Choices


class _Function:
    """An option's function. A result that holds it can be pickled, even if the function cannot."""

    def __init__(self, function: Callable[..., Any] | None, name: str) -> None:
        self.function, self.__name__ = function, name

    def __call__(self, frame: Any) -> Any:
        if self.function is None:
            raise IvotrError(f"The function {self.__name__} was lost in pickling. Pass it again.")
        return self.function(frame)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError):
            return _Function, (None, self.__name__)
        return _Function, (self.function, self.__name__)


@dataclass(frozen=True, eq=False)
class Call:
    """The `entry` point that was called, and all of its keyword `arguments`."""

    entry: Callable[..., Any]
    formula: str
    arguments: dict[str, Any]
    choices: Choices

    @classmethod
    def of(cls, entry: Callable[..., Any], given: Mapping[str, Any]) -> Call:
        """`given` has the entry point's own variables."""
        source = given["formula"]
        formula, choices = source if isinstance(source, Source) else (source, Choices())
        arguments = {name: given[name] for name in defaults(entry)}
        if isinstance(arguments["nuisance"], Mapping):  # The caller may go on to change theirs.
            arguments["nuisance"] = dict(arguments["nuisance"])
        if inspect.isfunction(omega := arguments.get("omega")):
            arguments["omega"] = _Function(omega, omega.__name__)
        return cls(entry, formula, arguments, choices)

    def options(self, **fixed: Any) -> Options:
        return Options.of(self.arguments | fixed | {"choices": self.choices})

    @property
    def rule_needs(self) -> RuleNeeds:
        """The rule's own covariates and costs, which bear on the rows kept and on the models."""
        cost = self.arguments.get("cost")
        priced = cost if isinstance(cost, str) else None
        return RuleNeeds(self.arguments.get("rule_covariates"), None, priced)

    def again(self, data: Frame, **changes: Any) -> Any:
        return self.entry(Source(self.formula, self.choices), data, **self.arguments | changes)

    def afresh(self, study: Study) -> Call:
        """Give the call with nothing chosen beforehand. Its formulas' names keep their meaning."""
        return replace(self, choices=Choices(scope=study.plan.scope))

    def updated(
        self, study: Study, formula: str | None, data: Frame, changes: Mapping[str, Any]
    ) -> Any:
        """Run the call with some changes. A specification stays only if the data alone change.

        Values for each row, given anew beside other data, count as part of those data.
        """
        if unknown := [name for name in changes if name not in self.arguments]:
            raise IvotrError(
                f"{self.entry.__name__}() has no option {listing(unknown)}. Its options are "
                f"{listing(self.arguments, 40)}."
            )
        changed = set(changes) - set(RUNTIME)
        if data is not study.table.as_given():
            carried = {k: v for k, v in self.arguments.items() if k not in changes}
            require_same_rows(carried, rows_behind(carried, study.table), data)
            by_row = {k: v for k, v in self.arguments.items() if k in changes and is_per_row(v)}
            changed -= {name for name, own in by_row.items() if renews(own, changes[name])}
        if self.choices.frozen and formula is None and not changed:
            return self.again(data, **changes)
        call = self.afresh(study)
        if formula is not None or self.choices.frozen:
            plan = study.plan
            covariates = written_terms(k for k in plan.terms[COVARIATES] if k not in plan.added)
            new = updated_formula(
                self.formula, "~ ." if formula is None else formula, covariates, study.table
            )
            call = replace(call, formula=new)
        return call.again(data, **changes)


def defaults(entry: Callable[..., Any]) -> dict[str, Any]:
    """Give an entry point's keyword arguments, with their defaults."""
    return dict(inspect.unwrap(entry).__kwdefaults__)
