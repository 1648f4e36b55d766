"""What the answers to all questions share. Each is a frame and a document."""

import pandas as pd

from ivotr.engine.analysis import Analysis
from ivotr.engine.results import Results
from ivotr.report import cells, context
from ivotr.report.document import Document, Table

Answer = tuple[pd.DataFrame, Document]


def document(results: Results, title: str, table: Table, lines: list[str]) -> Document:
    facts, analysis = context.facts(results.backend), results.analysis
    names, population = context.names(analysis), analysis.study.population
    return Document(title, facts, [], [table], lines, names, population=population)


def effect_name(analysis: Analysis) -> str:
    study = analysis.study
    cause = study.treatment.says() if study.treatment else "treatment"
    outcome = study.outcome.says() if study.outcome else study.outcome_name
    return f"of {cause} on {outcome}{analysis.estimand.locality.qualifier}"


def estimate_header(name: str, level: float) -> list[str]:
    return [name, "Estimate", "Std. Error", f"{cells.percent_level(level)} interval"]
