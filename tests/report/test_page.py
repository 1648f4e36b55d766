"""The HTML report stands alone, leads with the finding, and holds no row."""

import re
import sys
import warnings
from html.parser import HTMLParser

import pytest
from generators import field_designs
from generators.designs import trial
from matplotlib import pyplot

import ivotr

ORDER = [
    "Finding",
    "Warnings",
    "Participants",
    "Estimates",
    "Rule",
    "Plots",
    "Checks",
    "Robustness",
    "Sensitivity",
    "Methods",
    "References",
    "Specification",
]


class Page(HTMLParser):
    def __init__(self, result, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result.report(path)
        self.feed(source := path.read_text("ascii"))
        self.headings = re.findall("<h2>(.*?)</h2>", source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


@pytest.mark.parametrize(
    ("entry", "formula", "options", "absent"),
    [
        (ivotr.fit, "y ~ `<script>` + x2 | a | z", {}, ""),
        (ivotr.evaluate, "y ~ `<script>` | Dose(I(a * w)) | z", {}, "Rule"),
        (
            ivotr.evaluate,
            "Surv(age, ok) ~ `<script>` | a | 0",
            {"horizon": 50},
            "Rule Checks Sensitivity",
        ),
        (ivotr.evaluate, "y ~ `<script>` | 0 | z", {}, "Rule Robustness Sensitivity"),
        (ivotr.bounds, "ok ~ `<script>` | a | z", {}, "Rule Checks Robustness Sensitivity"),
    ],
)
def test_a_page_stands_alone_and_names_no_row(people, tmp_path, entry, formula, options, absent):
    data = people.rename(columns={"x1": "<script>"}).rename(index="patient {}".format)
    page = Page(entry(formula, data, **options), tmp_path / "report.html")
    expected = [name for name in ORDER if name not in ("Warnings", *absent.split())]
    assert [name for name in page.headings if name != "Warnings"] == expected
    assert not page.tags & {"script", "link", "iframe"} and "<script>" in page.text
    assert page.links and all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "patient" not in page.text and not pyplot.get_fignums()


def test_it_leads_with_the_finding_and_the_warnings(people, tmp_path):
    res = ivotr.evaluate("y ~ x1 | a | I(x2 > 0)", people, target="compliers")
    page = Page(res, tmp_path / "report.html")
    opening = page.text.partition("Participants")[0]
    assert page.headings[:2] == ["Finding", "Warnings"] and "Weak instrument" in opening
    assert opening.index("instrument is weak") < opening.index(res.late.format())


def test_without_matplotlib_it_says_so(people, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    page = Page(ivotr.evaluate("y ~ x1 | a | z", people), tmp_path / "report.html")
    assert not page.links and "matplotlib is not installed" in page.text


def test_a_long_rule_is_given_whole_and_the_finding_has_the_effect_before_cost(rng, tmp_path):
    data = trial(rng, 1500, lambda frame: 3 * frame["x1"], covariates=8).drop(columns="effect")
    res = ivotr.fit("y ~ . | a | z", data, cost=0.2, budget=0.3, adaptive=False)
    page = Page(res, path := tmp_path / "report.html")
    assert all(f"{each:.6g}" in page.text for each in res.rule.coef)
    assert f"Before cost, the effect is {res.ate.format()}" in page.text
    lottery = res.difference(res, ivotr.Randomized(res.glance()["share_treated"][0]))
    assert f"Against a lottery for that share, it is {lottery.format()}" in page.text
    assert 'text-indent:1em">among compliers' in path.read_text()
    elsewhere = Page(res.transport(data), path)
    assert all(f"{each:.6g}" in elsewhere.text for each in res.rule.coef)


def test_a_report_says_why_a_factor_of_many_levels_has_no_sensitivity(rng, tmp_path):
    data = field_designs.instruments(rng, 3000, kind="judges")
    page = Page(ivotr.evaluate("y ~ 1 | a | C(z)", data), tmp_path / "report.html")
    assert "has no one direct effect" in page.text
