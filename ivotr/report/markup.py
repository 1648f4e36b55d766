"""A report as HTML, LaTeX or Markdown. All text is escaped, so users' names stay text."""

import html
import re

from ivotr.errors import listing, warn
from ivotr.report.document import Document, Table
from ivotr.report.latex_text import escaped
from ivotr.report.text import LONG_NAME


def _one_line(text: str) -> str:
    return " ".join("".join(char if char.isprintable() else " " for char in text).split())


def _depth(line: str) -> int:
    return (len(line) - len(line.lstrip(" "))) // 2


def as_html(document: Document) -> str:
    parts = [f"<p><strong>{html_text(document.title)}</strong></p>"]
    parts.append(f"<p>{'<br>'.join(map(html_text, document.facts))}</p>")
    # The classes stop notebooks from reading dollar signs as mathematics.
    opening = '<div class="ivotr tex2jax_ignore mathjax_ignore" style="max-width:52em">'
    return "\n".join([opening, *parts, html_body(document), "</div>"])


def html_body(document: Document) -> str:
    """Give all but the title and the facts."""
    parts = [
        f'<div style="margin-left:{1.5 * _depth(line):g}em">{html_text(line)}</div>'
        for line in document.rule
    ]
    parts += [f"<p>{html_text(text)}</p>" for text in document.paragraphs]
    parts += map(_html_table, document.tables)
    notes = "".join(f"<li>{html_text(note)}</li>" for note in document.notes)
    return "\n".join([*parts, f'<ul style="font-size:90%">{notes}</ul>'])


def _html_table(table: Table) -> str:
    def cells(row: list[str], tag: str) -> str:
        sides = ["left", *["right;white-space:nowrap"] * (len(row) - 1)]
        if table.prose:
            sides = ["left;vertical-align:top;width:24%", "left;overflow-wrap:anywhere"]
        line = ";border-bottom:1px solid" if tag == "th" else ""
        sides[0] += f";text-indent:{_depth(row[0])}em" if _depth(row[0]) else ""
        return "".join(
            f'<{tag} style="padding:.15em .7em;text-align:{side}{line}">{html_text(cell)}</{tag}>'
            for cell, side in zip(row, sides)
        )

    body = "\n".join(f"<tr>{cells(row, 'td')}</tr>" for row in table.rows)
    return (
        '<table style="border-collapse:collapse;margin:1em 0;border-top:2px solid;'
        f'border-bottom:2px solid">\n<thead><tr>{cells(table.header, "th")}</tr></thead>\n'
        f"<tbody>\n{body}\n</tbody>\n</table>"
    )


def html_text(text: str) -> str:
    return html.escape(_one_line(text)).encode("ascii", "xmlcharrefreplace").decode()


def as_latex(document: Document) -> str:
    parts = [r"% Needs \usepackage{booktabs}", r"\begingroup\small\setlength{\parindent}{0pt}"]
    parts.append(rf"\textbf{{{_latex(document.title)}}}\par")
    parts += [rf"{_latex(fact)}\par" for fact in document.facts]
    parts.append(r"\medskip")
    parts += [rf"\hspace*{{{1.5 * _depth(line):g}em}}{_latex(line)}\par" for line in document.rule]
    parts += [rf"{_latex(text)}\par\smallskip" for text in document.paragraphs]
    parts += [rf"\medskip{_latex_table(table)}\par" for table in document.tables]
    parts.append(r"\medskip\footnotesize")
    parts += [rf"{_latex(note)}\par\smallskip" for note in document.notes]
    source = "\n".join([*parts, r"\endgroup"])
    if foreign := [char for char in dict.fromkeys(source) if not char.isascii()]:
        needs = f"XeLaTeX or LuaLaTeX, with fontspec and a font that has {listing(foreign, 10)}"
        warn(f"This LaTeX will not compile with pdfLaTeX. It needs {needs}.")
        return f"% Needs {needs}\n{source}"
    return source


def _latex_table(table: Table) -> str:
    def line(row: list[str]) -> str:
        return r"\quad " * _depth(row[0]) + " & ".join(map(_latex, row)) + r" \\"

    long = any(len(row[0]) > LONG_NAME for row in (table.header, *table.rows))
    columns = (r"p{0.33\linewidth}" if long else "l") + "r" * (len(table.header) - 1)
    columns = r"p{0.24\linewidth}p{0.68\linewidth}" if table.prose else columns
    return "\n".join(
        [
            "",
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            line(table.header),
            r"\midrule",
            *map(line, table.rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )


def _latex(text: str) -> str:
    return escaped(_one_line(text))


def as_markdown(document: Document) -> str:
    def line(row: list[str]) -> str:
        return "| " + "&emsp;" * _depth(row[0]) + " | ".join(map(_markdown, row)) + " |"

    parts = [f"**{_markdown(document.title)}**", "  \n".join(map(_markdown, document.facts))]
    parts.append("\n".join(f"{'  ' * _depth(text)}- {_markdown(text)}" for text in document.rule))
    parts += map(_markdown, document.paragraphs)
    for table in document.tables:
        rule = "|:---|" + (":---|" if table.prose else "---:|") * (len(table.header) - 1)
        parts.append("\n".join([line(table.header), rule, *map(line, table.rows)]))
    parts.append("\n".join(f"- {_markdown(note)}" for note in document.notes))
    return "\n\n".join(part for part in parts if part) + "\n"


def _markdown(text: str) -> str:
    plain = re.sub(r"([\\`*_\[\]|~$#@^])", r"\\\1", html.escape(_one_line(text), quote=False))
    return re.sub(r"^([-+]|\d+[.)])(?= )", lambda mark: f"{mark[0][:-1]}\\{mark[0][-1]}", plain)
