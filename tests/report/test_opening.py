"""What a report says first, also as a browser lays it out."""

import json
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

from tests.helpers import confounded, light
from torch_brs import BRSDR
from torch_brs.report import html

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
LONG = "a_very_long_name_of_an_outcome_without_any_space_<b>in</b>_it_at_all"


def opening(fit, path, **options):
    fit.report(path, **options)
    body = path.read_text("utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub("<.*?>", " ", re.split("<h2>|<details>", body)[0])).split())


def experiment(declared=0.5, effect=1.0, outcomes=("spend",)):
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=2000)
    y = pd.DataFrame({name: rng.gamma(4, size=2000) + effect * z for name in outcomes})
    return BRSDR(seed=0, draws=250).fit(None, y, pd.Series(z, name="mail"), propensity=declared)


@pytest.mark.thorough
def test_it_opens_with_the_answer_the_raw_difference_and_the_lift(tmp_path):
    X, y, z = confounded(400)
    y = y + 20
    fit = light().fit(X, y, z)
    said = opening(fit, tmp_path / "page.html", policy=False)
    assert "Setting z to “1”, in place of “0”, raises y." in said
    assert f"Raw difference {y[z == 1].mean() - y[z == 0].mean():.4g}" in said
    assert f"Adjusted effect {fit.effect().mean:.4g}" in said
    assert f"Lift {fit.effect('lift').mean:+.1%}" in said
    assert "Adjusted for: a, b, site." in said and "The data cannot confirm it" in said
    assert "Lift" not in opening(light().fit(X, y - 19, z), tmp_path / "page.html", policy=False)


def test_the_verdict_follows_the_checks_and_the_interval(tmp_path):
    path = tmp_path / "page.html"
    assert "No check speaks against this answer" in opening(experiment(), path)
    assert "do not show whether" in opening(experiment(effect=0), path)
    assert "lowers spend" in opening(experiment(effect=-1), path)
    mismatched = opening(experiment(declared=0.4), path)
    assert (
        mismatched.index("Do not act")
        < mismatched.index("ratio mismatch")
        < mismatched.index("raises")
    )
    assert "No check speaks" not in mismatched


@pytest.mark.thorough
def test_one_outcome_among_many_that_stands_out_a_little_is_not_called_a_finding(tmp_path):
    noise = np.random.default_rng(0).normal(size=(500, 4))
    y = pd.DataFrame(np.vstack([noise, noise]), columns=list("abcd"))
    z = np.arange(1000) >= 500
    y["a"] += z * 2.2 * y.a.std() * (4 / 1000) ** 0.5
    fit = BRSDR(seed=0).fit(None, y, z, propensity=0.5)
    assert "raises a, but among 4 comparisons that may be chance" in opening(fit, tmp_path / "p")


@pytest.mark.thorough
def test_who_benefits_waits_to_be_asked_for_in_large_data(fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(html, "MOST_ROWS_FOR_WHO", 100)
    for policy, shown in ((True, False), (fitted.policy(depth=1), True)):
        fitted.report(tmp_path / "page.html", policy=policy)
        page = (tmp_path / "page.html").read_text("utf-8")
        assert ("autoc" in page) == shown and ("policy=est.policy()" in page) != shown


MEASURING = """<iframe src="page.html" style="width: {width}px; height: 700px; border: 0"></iframe>
<script>onload = () => {{
  const page = frames[0].document;
  const answer = page.querySelector(".answer").getBoundingClientRect();
  page.querySelectorAll("details").forEach(each => each.open = true);
  document.title = JSON.stringify({{
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    answer: answer.bottom,
    pictures: [...page.images].map(each => each.naturalWidth),
    heading: page.querySelector("h1").textContent,
  }});
}}</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium or Chrome")
@pytest.mark.parametrize("width", [360, 1200])
def test_a_browser_shows_the_answer_at_once_and_nothing_juts_out(width, fitted, tmp_path):
    fit = experiment(outcomes=[LONG, "visits"]) if width == 360 else fitted
    fit.report(tmp_path / "page.html", policy=False)
    (tmp_path / "frame.html").write_text(MEASURING.format(width=width))
    flags = "--headless --no-sandbox --allow-file-access-from-files --disable-background-networking"
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    page = subprocess.check_output(
        [*command, (tmp_path / "frame.html").as_uri()], text=True, timeout=120
    )
    seen = json.loads(unescape(re.search("<title>(.*)</title>", page)[1]))
    assert seen["overflow"] == 0 and seen["answer"] < 700 and min(seen["pictures"]) > 0
    assert (LONG in seen["heading"]) == (width == 360)
