"""The members of a result that a referee asks for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ivotr.core.arguments import check_level
from ivotr.data import cutoff
from ivotr.data.study import Study
from ivotr.errors import IvotrError, silenced
from ivotr.estimands.identification import Quantity
from ivotr.frames.table import Frame
from ivotr.questions.by_arm import by_arm
from ivotr.questions.checks import checks
from ivotr.questions.robustness import BANDWIDTHS, Variant, robustness
from ivotr.results.questions import Questions
from ivotr.results.result_table import ResultTable, result_table


def placebo_names(placebos: str | Sequence[str] | None) -> list[str]:
    given = [] if placebos is None else [placebos] if isinstance(placebos, str) else placebos
    if not hasattr(given, "__iter__") or not all(isinstance(each, str) for each in given):
        raise IvotrError("placebos= takes names of the data's columns, as in ['income', 'age'].")
    return list(dict.fromkeys(given))


class Scrutiny(Questions):
    def checks(
        self, placebos: str | Sequence[str] | None = None, level: float = 0.95
    ) -> ResultTable:
        """Run every check of the instrument that applies. A pass proves nothing.

        Parameters
        ----------
        placebos : list of column names or expressions, optional
            Other columns of the data that the instrument cannot have changed, such as those
            measured before it.
        level : float
            A check with a p-value fails if that is under 1 less this.

        Returns
        -------
        ResultTable
            Each check's ``term``, its figure as ``estimate``, any ``p_value``, its ``verdict``
            ("passes", "fails" or "does not apply") and its ``meaning``.

        Examples
        --------
        >>> households = ivotr.datasets.pension_401k()
        >>> res = ivotr.evaluate("nettfa ~ inc + age | p401k | e401k", households)
        >>> res.checks(placebos=["marr"]).set_index("term")["verdict"]["Placebo: marr"]
        'fails'
        """
        self._backend.in_memory("checks()")
        self._require("checks()", Quantity.INSTRUMENT)
        check_level(level)
        return result_table(checks(self._results, placebo_names(placebos), level))

    def robustness(self, level: float = 0.95) -> ResultTable:
        """Tabulate the average effects, and any rule's gain, under other reasonable choices.

        They are the default models, the plain ones, the other kind of mean, and two-stage least
        squares. A cutoff has half and twice its bandwidth too, and the conventional local linear
        estimate in place of the last. The first note says whether the conclusion depends on the
        choice.

        Returns
        -------
        ResultTable
            The columns of `tidy`, for each ``specification``. This analysis's rows come first.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ age | kids3 | samesex", ivotr.datasets.angrist_evans())
        >>> list(res.robustness()["specification"].unique())
        ['Default', 'Plain models', 'Other kind of mean', 'Two-stage least squares']
        """
        self._backend.in_memory("robustness()")
        self._require("robustness()", Quantity.DIFFERENCES)
        check_level(level)
        return result_table(robustness(self._variants(), level))

    def _variants(self) -> dict[str, Variant]:
        """Give this analysis, and then the default and plain ones that it is not."""
        analysis = self._backend.analysis
        names = {True: "Default", False: "Plain models"}
        own = "As specified" if self._call.choices.frozen else names[analysis.nuisance.adaptive]
        variants = {own: Variant(self._results, self._notes)}
        variants |= {
            name: self._variant(adaptive) for adaptive, name in names.items() if name != own
        }
        if analysis.study.window is not None:
            adaptive = analysis.nuisance.adaptive
            variants |= {name: self._variant(adaptive, k) for name, k in BANDWIDTHS.items()}
        return variants

    def _variant(self, adaptive: bool, widening: float = 1.0) -> Variant:
        """Repeat the call with nothing chosen beforehand, but the same kind of mean.

        A cutoff keeps its bandwidths, times the `widening`.
        """
        (study, data), estimand = self._data(), self._backend.analysis.estimand
        changes: dict[str, Any] = {"adaptive": adaptive}
        if not estimand.no_anchor:
            changes["means"] = "anchored" if estimand.target.anchored else "paper"
        call = self._call.afresh(study)
        if study.window is not None:
            fixed = cutoff.as_transforms(study.plan, study.window.bandwidths.times(widening))
            call = replace(call, choices=replace(call.choices, transforms={cutoff.STAGE: fixed}))
        try:
            with silenced():
                other = call.again(data, **changes)
        except IvotrError as refusal:
            return Variant(None, reason=str(refusal))
        return Variant(other._results, other._notes)

    def _data(self) -> tuple[Study, Frame]:
        study, frame = self._backend.analysis.study, self._backend.frame
        return study, study.table.as_given() if frame is None else frame

    def by_arm(self) -> ResultTable:
        """Tabulate the flow of participants and their characteristics, by the instrument's arms.

        Returns
        -------
        ResultTable
            A column for each arm. Its ``term`` is the rows assigned, lost and analysed; and then
            the means of the treatment, the outcome and each covariate.

        Examples
        --------
        >>> table = ivotr.evaluate("y ~ 1 | a | z", ivotr.datasets.vitamin_a()).by_arm()
        >>> table["z = 1"].round(2).tolist()
        [12094.0, 0.0, 12094.0, 0.8, 1.0]
        """
        self._backend.in_memory("by_arm()")
        self._require("by_arm()", Quantity.INSTRUMENT, Quantity.RANDOMISED)
        return result_table(by_arm(self._backend))
