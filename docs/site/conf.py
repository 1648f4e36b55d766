"""Sphinx's settings. The source folder is the repository, so links are the same as on GitHub.

The prose pages are plain Markdown. This file adds the navigation and the reference pages.
"""

import inspect
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

import ivotr  # noqa: E402

project = "ivotr"
author = "The ivotr developers"
release = ivotr.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]

root_doc = "README"
include_patterns = ["README.md", "data/README.md", "docs/**", "vignettes/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
myst_dmath_allow_space = myst_dmath_allow_digits = False  # As on GitHub, "$5 or $6" is no formula.
smartquotes_action = "D"  # Only dashes, since quotes are often part of code.

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"ivotr {release}"
html_static_path = ["static"]
html_copy_source = html_show_copyright = False

# KaTeX's script comes with the extension. Its fonts do not, and MathML needs none of them.
katex_options = "output: 'mathml'"
katex_css_path = "site.css"

MADE_BY_USERS = {"Everyone", "Gaussian", "Linear", "Randomized", "Tree"}

# The sidebar. A pattern stands for the pages of its folder that are not named.
SECTIONS = {
    "Start here": "docs/choosing docs/other-packages",
    "Worked examples": """vignettes/getting-started vignettes/non-compliance
        vignettes/cost-and-budget vignettes/results-section vignettes/a-registered-analysis
        vignettes/*""",
    "Methods": """docs/methods/README docs/methods/compliers docs/methods/population
        docs/methods/rules docs/methods/subgroups docs/methods/nuisance-models
        docs/methods/standard-errors docs/methods/* docs/methods/departures
        docs/methods/tall-data docs/methods/thresholds docs/methods/equations""",
    "Reference": """docs/api docs/reference/index docs/inputs docs/troubleshooting docs/saved-rules
        docs/specifications docs/glossary docs/bibliography data/README""",
    "Evidence": "docs/validation docs/paper-tables docs/performance",
    "Project": "docs/upgrading docs/contributing",
}


def toctree(entries, *options):
    return "\n".join([*(f":{option}" for option in options), "", *entries])


def expanded(entries):
    for entry in entries:
        if entry.endswith("*"):
            found = (entry[:-1] + page.stem for page in sorted(ROOT.glob(f"{entry}.md")))
            yield from (page for page in found if page not in entries)
        else:
            yield entry


def add_navigation(app, name, source):
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            tree = toctree(expanded(pages.split()), "hidden:", f"caption: {caption}")
            source[0] += f"\n```{{toctree}}\n{tree}\n```\n"


def directive(name, member):
    """Give the autodoc directive for a public name. What a public base has is left to it."""
    if inspect.ismodule(member):
        return f".. automodule:: ivotr.{name}\n   :members:\n"
    if not inspect.isclass(member):
        return f".. autofunction:: ivotr.{name}\n"
    shown = [base for base in member.__bases__ if is_public(base)]
    elsewhere = {each.__name__ for base in [*shown, object] for each in base.__mro__}
    options = ["members:", f"inherited-members: {', '.join(sorted(elsewhere))}"]
    options += ["show-inheritance:"] if shown else []
    return f".. autoclass:: ivotr.{name}\n" + "".join(f"   :{option}\n" for option in options)


def is_public(base):
    if base.__module__.startswith("ivotr"):
        return base.__name__ in ivotr.__all__
    return base is not object and base.__module__ not in ("abc", "typing")


def hide_private_bases(app, name, member, options, bases):
    bases[:] = filter(is_public, bases)


def write_reference(app):
    """Write one page for each name in ``ivotr.__all__``, into a folder that git ignores."""
    folder = ROOT / "docs" / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    names = sorted(ivotr.__all__, key=lambda name: (name[0].isupper(), name))
    for name in names:
        text = f"{name}\n{'=' * len(name)}\n\n{directive(name, getattr(ivotr, name))}"
        (folder / f"{page_of(name)}.rst").write_text(text, "utf-8")
    tree = toctree(map(page_of, names), "maxdepth: 1").replace("\n", "\n   ")
    title = "Functions and classes"
    index = f"{title}\n{'=' * len(title)}\n\n.. toctree::\n   {tree}\n"
    (folder / "index.rst").write_text(index, "utf-8")


def page_of(name):
    """Keep `fit` and `Fit` apart where file names ignore case."""
    return f"class-{name}" if name[0].isupper() else name


def hide_constructor(app, kind, name, member, options, signature, annotation):
    """Results come from the functions, so their constructors are not public."""
    if kind == "class" and signature and member.__name__ not in MADE_BY_USERS:
        return "", None


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-bases", hide_private_bases)
    app.connect("build-finished", add_index)
