"""Run the Python examples in the README, docs/ and vignettes/, and write their output back.

A page's examples share one namespace. What an example prints, or its last expression, goes into
the text block after it. A figure that it draws is saved to the image linked after it. The
bibliography gets the references that `methods()` can cite. Name pages to rebuild only those.
"""

import ast
import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

from ivotr.report.references import REFERENCES
from ivotr.simulation.pages import replace_block

matplotlib.use("Agg")
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("vignettes/*.md")),
]
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL,
)


def run(code, namespace):
    statements = ast.parse(code).body
    last = statements.pop().value if isinstance(statements[-1], ast.Expr) else ast.Constant(None)
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Summaries repeat each of ivotr's warnings as a note.
        exec(compile(ast.Module(statements, []), "example", "exec"), namespace)
        value = eval(ast.unparse(last), namespace)
        if value is not None and not isinstance(value, pyplot.Axes):
            print(repr(value))
    return printed.getvalue()


def with_references(text):
    """Fill the page's block of references, if it has one."""
    if "<!-- references -->" not in text:
        return text
    listed = sorted(f"- {each.listed}" for each in REFERENCES.values())
    return replace_block(text, "references", "\n".join(listed))


def render(page, save_figures):
    """Give the page's text with fresh output."""
    namespace = {"__name__": "example"}

    def fresh(example):
        output = run(example["code"], namespace)
        if bool(pyplot.get_fignums()) != bool(example["image"]):
            raise ValueError(f"{page.name}: a figure and its image link must come together.")
        if example["image"] and save_figures:
            pyplot.savefig(page.parent / example["path"], dpi=100, metadata={"Software": None})
        pyplot.close("all")
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{example['code']}```\n{shown}{example['image'] or ''}"

    home = Path.cwd()
    with (
        tempfile.TemporaryDirectory() as folder,
        pd.option_context("display.width", 110, "display.max_columns", 12),
    ):
        os.chdir(folder)
        try:
            return EXAMPLE.sub(fresh, with_references(page.read_text("utf-8")))
        finally:
            os.chdir(home)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(render(page, save_figures=True), "utf-8")
