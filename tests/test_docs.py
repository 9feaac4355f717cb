"""The README's and the manual's examples run, and their links lead somewhere."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "tutorials/README.md"]


def examples_in(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run(page, folder, monkeypatch):
    for files in ("pyro_cle/examples", "tutorials/data"):
        shutil.copytree(ROOT / files, folder / files)
    monkeypatch.chdir(folder)
    namespace = {"__name__": "__main__"}
    for example in examples_in(page):
        exec(compile(example, str(page), "exec"), namespace)
    return namespace


def test_the_readme_fits_the_outbreak(tmp_path, monkeypatch):
    idata = run(PAGES[0], tmp_path, monkeypatch)["idata"]
    assert idata.attrs["stop_reason"] == "the posterior has settled"
    assert idata.attrs["warnings"] == "[]"
    # The epidemic's basic reproduction number is known to be near 4.
    ratio = idata["posterior"]["beta"] / idata["posterior"]["gamma"]
    assert 3 < ratio.quantile(0.05) < ratio.quantile(0.95) < 5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [*filter(examples_in, PAGES[1:])], ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    assert run(page, tmp_path, monkeypatch).keys() > {"__name__", "__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
