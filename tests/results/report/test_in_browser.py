"""The report, as a real browser shows it."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from selenium import webdriver
from torch.distributions import Uniform

from pyro_cle import ABCSMCDC, CLE, FitWarning, Reaction, Simulator, load_result
from pyro_cle.plugins import Gaussian
from pyro_cle.results.report.page import write_report

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "problem_v1" / "posterior.nc"
BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync"
)
SECTIONS = [
    "verdict",
    "estimates",
    "model",
    "fit",
    "species",
    "residuals",
    "determined",
    "reproduce",
]
LOOK = """
const all = selector => [...document.querySelectorAll(selector)];
all("details").forEach(details => details.open = true);
return {
    text: all("section").map(section => [section.id, section.innerText]),
    level: document.getElementById("verdict").className,
    top: document.getElementById("verdict").getBoundingClientRect().top,
    width: document.documentElement.scrollWidth,
    pictures: all("img").map(image => image.naturalWidth),
    lost: all("a").filter(link => !document.querySelector(link.hash)).length,
    outside: all("[src]:not([src^='data:']), [href]:not([href^='#'])").length,
    markup: all("script, b").length,
};
"""

pytestmark = pytest.mark.skipif(BROWSER is None, reason="There is no Chromium or Chrome on PATH.")


@pytest.fixture(scope="module")
def browser():
    driver = shutil.which("chromedriver")
    assert driver, "Install chromedriver (Debian: chromium-driver) beside the browser."
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in FLAGS.split() + ["no-sandbox"] * is_root:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as started:
        yield started


@pytest.fixture
def opened(browser, tmp_path):
    def open_report(result, pictures):
        """Checks what every report must meet, and returns its level and its sections' text."""
        write_report(result, tmp_path / "report.html")
        for width in (1280, 360):
            screen = {"width": width, "height": 740, "deviceScaleFactor": 1, "mobile": width < 500}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
            browser.get((tmp_path / "report.html").as_uri())
            page = browser.execute_script(LOOK)
            assert page["width"] <= width
            assert page["top"] < 300
            assert (page["lost"], page["outside"], page["markup"]) == (0, 0, 0)
            assert len(page["pictures"]) == pictures
            assert min(page["pictures"]) > 500
        assert browser.get_log("browser") == []
        text = dict(page["text"])
        assert [name for name in text if name != "cells"] == SECTIONS
        return page["level"], text

    return open_report


def test_a_good_fit(opened, made_up):
    level, text = opened(made_up(command="pyro-cle fit decay.toml --seed 7"), pictures=5)
    assert (level, text["verdict"].splitlines()[0]) == ("sound", "This fit passed its checks.")
    row = next(line for line in text["estimates"].splitlines() if line.startswith("k")).split()
    assert [float(row[i]) for i in (1, 2, 4)] == pytest.approx([0.2, 0.1836, 0.2164], abs=0.003)
    assert "-50.00 ± 0.10" in " ".join(text["estimates"].split())
    assert "A → ∅\tk * A" in text["model"]
    assert "--seed 7" in text["reproduce"]


def test_a_misfit(opened):
    model = CLE({"A": 1000}, {"k": 0.1}, [Reaction("A ->", rate="k")])
    times = np.arange(1.0, 41)
    waves = 1000 * np.exp(-0.03 * times) + 60 * np.sin(times / 2)
    simulator = Simulator(model, times, Gaussian("A", 40.0), ["k"])
    sampler = ABCSMCDC(simulator, {"k": Uniform(0.0, 1.0)}, show_progress_bars=False)
    with pytest.warns(FitWarning, match="misses A on the same side"):
        result = sampler(waves[:, None], 200, seed=0, num_samples=200)
    level, text = opened(result, pictures=5)
    assert level == "doubtful"
    assert text["verdict"].count("misses A on the same side") == 1


def test_names_that_are_markup(opened, made_up):
    name = "<b>{{ 7 * 7 }}<script>document.body.remove()<" + "x" * 60
    reaction = {"name": name, "equation": f"{name} ->", "rate": name}
    result = made_up(
        unknowns={name: np.linspace(1, 1.1, 400)},
        model=json.dumps({"reactions": [reaction], "species": {name: 1}, "priors": {name: name}}),
        warnings=json.dumps([f"Widen the prior of {name}."]),
        problem_file=f"</code></pre>{name}",
    )
    level, text = opened(result, pictures=4)
    assert level == "doubtful"
    assert all(name in text[part] for part in ("verdict", "estimates", "model", "reproduce"))


def test_an_unidentifiable_pair(opened, made_up):
    rng = np.random.default_rng(0)
    k = rng.uniform(0.5, 4, 400)
    level, text = opened(made_up(unknowns={"k": k, "c": rng.normal(2, 0.1, 400) / k}), pictures=5)
    assert level == "partial"
    assert "k and c only together, as k * c" in text["verdict"]
    assert text["estimates"].count("only together") == 2
    assert "k * c = 2.0" in text["determined"] or "k * c = 1.9" in text["determined"]


def test_many_cells(opened, made_up, browser):
    level, text = opened(made_up(cells=200), pictures=7)
    assert (level, "cells" in text) == ("sound", True)
    assert (
        "in 200 series, from time 1 to time 20"
        in browser.find_element("css selector", "header").text
    )


def test_a_result_stored_in_format_1(opened):
    stored = load_result(VERSION_1)
    level, text = opened(stored, pictures=5)
    assert level == "doubtful"
    assert json.loads(stored.attrs["warnings"])[0] in text["verdict"]
    assert "k_mutant" in text["estimates"]
    assert "does not hold its model" in text["model"]
    assert f"seed {stored.attrs['seed']}" in text["reproduce"]
