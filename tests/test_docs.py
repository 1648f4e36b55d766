"""Every example in the README, docs/ and vignettes/ runs, and the pages agree with the code."""

import re

import pytest
from rebuild import PAGES, ROOT, render

import ivotr
from ivotr.formulas.transforms import STORABLE


@pytest.mark.default_repeats
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page):
    text = render(page, save_figures=False)
    if page.name == "README.md":
        assert text == page.read_text("utf-8"), "The README's output is stale: run `make docs`."
    for link in re.findall(r"\]\(([\w./-]+\.(?:md|png|py))[)#]", text):
        assert (page.parent / link).exists(), link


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
