"""The members by which any result is described, repeated and handed over."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

from ivotr.core.arguments import check_level
from ivotr.core.parallel import one_blas_thread
from ivotr.data.study import Study
from ivotr.engine.analysis import Analysis
from ivotr.engine.choices import with_every_model
from ivotr.engine.learned import Learned
from ivotr.errors import IvotrError, NotIdentifiedError, silenced
from ivotr.frames.table import Frame
from ivotr.methods.section import methods_section
from ivotr.report import plots
from ivotr.report.answers import Answer
from ivotr.report.document import Document
from ivotr.report.page import Part, Picture, Section, as_page
from ivotr.report.references import Sources
from ivotr.results.call import Call
from ivotr.results.files import PathLike, write_whole
from ivotr.results.specification import Specification
from ivotr.results.specification_record import record_of, versions
from ivotr.results.summary import Summary
from ivotr.summary import findings

Result = TypeVar("Result", bound="Reporting")


class Reporting(ABC):
    _call: Call

    @abstractmethod
    def _applied(self, what: str) -> tuple[Analysis, Learned | None]:
        """Give the analysis of all rows and any rule, or refuse `what` by name."""

    @abstractmethod
    def _data(self) -> tuple[Study, Frame]:
        """Give the study, and the table that it was read from."""

    @abstractmethod
    def _sections(self, level: float) -> tuple[list[str], list[Section]]:
        """Give a report's opening facts, and its sections before the methods."""

    def _described(self, what: str) -> Analysis:
        return self._applied(what)[0]

    @property
    def _only_bounds(self) -> bool:
        return self._call.entry.__name__ == "bounds"

    @cached_property
    def specification(self) -> Specification:
        """All that was given, and all that was chosen from the data.

        Pass it in place of the formula to repeat the analysis with no search.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ age | kids3 | samesex", ivotr.datasets.angrist_evans())
        >>> res.specification.terms["instrument"]
        '~ age'
        """
        analysis, learned = self._applied("specification")
        with one_blas_thread():
            whole = analysis if self._only_bounds else with_every_model(analysis)
            return Specification(record_of(self._call, whole, learned))

    def methods(self) -> Summary:
        """Give a methods section for a paper, with its references.

        It names only what was applied here, with its assumptions, its sources and the software's
        versions. It says which steps are ivotr's own.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ 1 | a | z", ivotr.datasets.vitamin_a())
        >>> "complier average causal effect" in res.methods().as_markdown()
        True
        """
        return Summary(self._methods("methods()")[0])

    def references(self) -> str:
        """Give the works that `methods` cites, as BibTeX.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ 1 | a | z", ivotr.datasets.vitamin_a())
        >>> res.references().splitlines()[0]
        '@article{cui2021,'
        """
        return self._methods("references()")[1].as_bibtex()

    def update(
        self: Result, formula: str | None = None, data: Frame | None = None, **options: Any
    ) -> Result:
        """Run the same call again with some changes, as R's ``update`` does.

        Terms are sought afresh. Only if the result came from a `Specification`, and the data alone
        change, is that kept.

        Parameters
        ----------
        formula : str, optional
            A dot stands for what was there, as in ``". ~ . + age"`` or ``"log(.) ~ ."``. Parts that
            are left off the end are kept.
        data : DataFrame, optional
            With other rows, any option that was given row by row must be given anew.
        **options
            Any of the call's keyword arguments.

        Examples
        --------
        >>> res = ivotr.evaluate("y ~ age | kids3 | samesex", ivotr.datasets.angrist_evans())
        >>> res.update(". ~ . + educ", target="compliers").specification.formula
        'y ~ age + educ | kids3 | samesex'
        """
        study, own = self._data()
        return cast(
            Result, self._call.updated(study, formula, own if data is None else data, options)
        )

    def report(self, path: PathLike, *, level: float = 0.95) -> None:
        """Write one HTML file that opens offline and prints, replacing any old one.

        It leads with the finding and any warning. It holds no row of the data but the points that a
        plot draws. Without matplotlib it has no plots, and says so.

        Parameters
        ----------
        path : str or path
        level : float
            Of the tables' intervals. The plots' are 95%.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> res = ivotr.evaluate("y ~ 1 | a | z", ivotr.datasets.vitamin_a())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.report(path := pathlib.Path(folder, "report.html"))
        ...     "Finding" in path.read_text()
        True
        """
        analysis = self._described("report()")
        check_level(level)
        with silenced():  # The page has the warnings.
            facts, sections = self._sections(level)
        methods, plan = self._methods("report()")[0], self.specification.summary()._document
        sections += [
            Section("Methods", methods.paragraphs),
            Section("References", [Document("", [], [], [], methods.notes)]),
            Section("Specification", [*plan.facts[-1:], replace(plan, title="")]),
        ]
        write_whole(path, as_page(self._title(analysis), facts, sections))

    def _title(self, analysis: Analysis) -> str:
        return findings.title(analysis)

    def _methods(self, what: str) -> tuple[Document, Sources]:
        return methods_section(*self._applied(what), versions(), self._only_bounds)


def pictures(drawings: Mapping[str, Callable[[Any], Any]]) -> list[Part]:
    """Draw each plot that applies, by what it shows."""
    if not plots.can_draw():
        return ["The plots are left out, because matplotlib is not installed."]
    found: list[Part] = []
    for shows, draw in drawings.items():
        with suppress(IvotrError):  # This study has no such plot.
            found.append(Picture(shows, plots.as_png(draw)))
    return found


def if_it_applies(answer: Callable[[], Answer]) -> list[Document]:
    try:
        return [answer()[1]]
    except NotIdentifiedError:
        return []
