"""Every example in the README, docs/ and vignettes/ runs, and the pages agree with the code."""

import configparser
import re

import pytest
from rebuild import PAGES, ROOT, render, with_references

import ivotr
from ivotr.formulas.transforms import STORABLE

README, BIBLIOGRAPHY = ROOT / "README.md", ROOT / "docs" / "bibliography.md"
WITH_EXAMPLES = [p for p in PAGES if p != README and "```python" in p.read_text("utf-8")]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    """Give the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.default_repeats
def test_the_readme_shows_what_its_examples_print():
    fresh = render(README, save_figures=False)
    assert fresh == README.read_text("utf-8"), "The README's output is stale: run `make docs`."


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page):
    render(page, save_figures=False)


def test_links_and_their_anchors_resolve():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([^)]*))?\)", prose(page)):
            target = page.parent / path if path else page
            if not target.is_file() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {path}#{anchor}")
    assert broken == []


def test_the_bibliography_has_each_reference_once():
    text = BIBLIOGRAPHY.read_text("utf-8")
    assert with_references(text) == text, "Run `python vignettes/rebuild.py docs/bibliography.md`."
    works = re.findall(r"^- (\w+).*? \((\d{4})\)\. (.{20})", text.lower(), flags=re.MULTILINE)
    assert len(works) == len(set(works)) > 30


def test_every_work_cited_is_in_the_bibliography():
    works = re.findall(r"^- (.*?) \((\d{4})\)", prose(BIBLIOGRAPHY), flags=re.MULTILINE)
    known = {(name, year) for authors, year in works for name in re.findall(r"\w+", authors)}
    citation = r"([A-Z]\w+)(?:'s| et al\.| and others)? \(?((?:19|20)\d\d)[);]"
    pages = [*ROOT.glob("docs/methods/*.md"), ROOT / "data" / "README.md"]
    cited = {each for page in pages for each in re.findall(citation, prose(page))}
    assert len(cited) > 30 and cited - known == set()


def test_ci_pins_the_oldest_libraries_that_are_allowed():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extras = setup["options.extras_require"]
    wanted = setup["options"]["install_requires"] + extras["plot"] + extras["dask"]
    floors = re.findall(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", wanted)
    pinned = (ROOT / ".ci" / "oldest.txt").read_text("utf-8").splitlines()
    assert [floor for floor in floors if "==".join(floor) not in pinned] == []


def test_the_reference_covers_the_public_interface():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = list(ivotr.__all__)
    for kind in (
        ivotr.Fit,
        ivotr.Rule,
        ivotr.Bounds,
        ivotr.Estimate,
        ivotr.Summary,
        ivotr.Specification,
    ):
        names += [name for name in dir(kind) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []


def test_the_stated_list_of_transforms_is_the_real_one():
    text = (ROOT / "docs" / "saved-rules.md").read_text("utf-8")
    assert [name for name in STORABLE if f"`{name.removeprefix('np.')}`" not in text] == []


def test_each_equation_is_where_the_methods_page_says():
    text = (ROOT / "docs" / "methods" / "equations.md").read_text("utf-8")
    places = re.findall(r"`(\w+/\w+\.py)`: (.*) \|", text)
    assert len(places) > 10
    for file, names in places:
        source = (ROOT / "ivotr" / file).read_text("utf-8")
        assert all(f"def {name}(" in source for name in re.findall(r"`(\w+)`", names)), file
