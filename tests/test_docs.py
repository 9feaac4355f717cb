"""The README's and the manual's examples run, and what they quote and link to exists."""

import ast
import json
import re
import runpy
from pathlib import Path

import pytest

from pyro_cle.results.report.verdict import verdict_on

ROOT = Path(__file__).parents[1]
README, FIRST_FIT, TRUST = ROOT / "README.md", ROOT / "docs/first-fit.md", ROOT / "docs/trust.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL, ROOT / "tutorials/README.md", *sorted(ROOT.glob("tutorials/*.ipynb"))]
WITH_EXAMPLES = [p for p in MANUAL if "```python" in p.read_text() and p not in (FIRST_FIT, TRUST)]

run_examples = runpy.run_path(str(ROOT / "scripts/manual_figures.py"))["run_examples"]


def prose_of(page):
    if page.suffix == ".md":
        return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    cells = json.loads(page.read_text())["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")


def test_the_readme_fits_the_outbreak():
    idata = run_examples(README)["idata"]
    assert verdict_on(idata).headline == "This fit passed its checks."
    # The epidemic's basic reproduction number is known to be near 4.
    ratio = idata["posterior"]["beta"] / idata["posterior"]["gamma"]
    assert 3 < ratio.quantile(0.05) < ratio.quantile(0.95) < 5


def test_the_first_fit_gives_what_its_page_prints():
    idata = run_examples(FIRST_FIT)["idata"]
    assert verdict_on(idata).headline in FIRST_FIT.read_text()
    for name, draws in idata["posterior"].items():
        mean, sd = re.search(rf"^{name} +(\d\S*) +(\S+)", FIRST_FIT.read_text(), re.M).groups()
        # Five standard errors of the gap between two fits of 1,000 effective draws.
        assert float(draws.mean()) == pytest.approx(float(mean), abs=0.22 * float(sd))


def test_the_misfit_gets_the_verdict_that_its_page_quotes():
    verdict = verdict_on(run_examples(TRUST)["idata"])
    headline, fault = re.search(r"^> \*\*(.*)\*\* (.*) …", TRUST.read_text(), re.M).groups()
    assert verdict.headline == headline
    assert any(text.startswith(fault) for text in verdict.faults)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_a_pages_examples_run(page):
    assert run_examples(page).keys() > {"__name__", "__builtins__"}


def test_the_quoted_warnings_are_those_of_the_source():
    texts = "\n".join(
        node.value
        for file in ROOT.glob("pyro_cle/**/*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r"^\| (?:[a-z]+\.[^|]+\| )?(`.*?) \|", TRUST.read_text(), re.MULTILINE)
    quoted = [part for cell in cells for q in cell.split("`")[1::2] for part in q.split(" … ")]
    assert len(quoted) > 50
    assert [part for part in quoted if part not in texts] == []


def test_every_code_of_a_check_is_explained():
    source = "".join(file.read_text() for file in ROOT.glob("pyro_cle/diagnostics/*.py"))
    codes = set(re.findall(r'"([a-z]+\.[a-z]+)"', source))
    assert len(codes) > 20
    assert [code for code in codes if code not in TRUST.read_text()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose_of(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose_of(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_the_readme_leads_to_every_page(page):
    assert f"(docs/{page.name}" in README.read_text()
