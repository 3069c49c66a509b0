import json
import zipfile
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.helpers import campaign, light
from torch_brs import load
from torch_brs.learners import GLM
from torch_brs.report.plots import PLOTS, TARGETING_PLOTS

SCRIPT, DOLLARS, FORMULA = "<script>alert(1)</script>", "$x_$", "=1+1"
QUESTIONS = [
    "summary",
    "comparators",
    "learner_table",
    "nuisances",
    "overlap",
    "balance",
    "convergence",
    "sensitivity",
]


@pytest.fixture(scope="module")
def awkward(data):
    X, y, z = data
    X = X.set_axis([DOLLARS, FORMULA, SCRIPT], axis=1)
    X.iloc[0, 1] = np.nan
    X[f"{SCRIPT}?"] = np.nan
    return light(outcome_learners={DOLLARS: GLM(), SCRIPT: GLM("ridge")}).fit(
        X, y.rename(SCRIPT + DOLLARS), z
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.thorough
def test_the_report_is_self_contained_and_names_stay_text(awkward, tmp_path):
    awkward.report(tmp_path / "r.html", by=SCRIPT)
    report, notebook = Page((tmp_path / "r.html").read_text("utf-8")), Page(awkward._repr_html_())
    assert len(report.sources) == len(PLOTS.keys() - {"training"}) + len(TARGETING_PLOTS) and all(
        s.startswith("data:image/png") for s in report.sources
    )
    assert "Who benefits" in report.text and str(awkward.policy()) in report.text
    for page in (report, notebook):
        assert "script" not in page.tags and SCRIPT in page.text and "is empty" in page.text
        assert f"{awkward.effect().mean:.4g}" in page.text


@pytest.mark.thorough
def test_a_report_of_several_arms_keeps_their_labels_as_text(tmp_path):
    X, y, z = campaign(300)
    z = z.map({"none": "none", "mail": SCRIPT, "call": FORMULA + DOLLARS})
    fit = light(missing="model").fit(X, (y > 1).mask(X.index % 4 == 0), z, control="none")
    fit.report(tmp_path / "r.html", by="site")
    page = Page((tmp_path / "r.html").read_text("utf-8"))
    assert "script" not in page.tags and f"effect of {SCRIPT} against none" in page.text
    assert f"{fit.effect(arm=SCRIPT).mean:.4g}" in page.text and "outcomes are missing" in page.text
    fit.export(tmp_path / "t.csv")
    assert f"'{FORMULA}{DOLLARS}" in set(pd.read_csv(tmp_path / "t.csv").arm)
    fit.save(tmp_path / "fit.brs")
    for question in QUESTIONS:
        answers = (getattr(each, question)() for each in (load(tmp_path / "fit.brs"), fit))
        pd.testing.assert_frame_equal(*answers)


def test_weights_along_a_category(awkward, tmp_path):
    figure = awkward.plot("weights", covariate=SCRIPT)
    figure.savefig(tmp_path / "w.png")
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == [
        "north",
        "south",
        "west",
    ]


def test_formulas_stay_text_in_exports(awkward, tmp_path):
    awkward.export(tmp_path / "t.xlsx")
    awkward.export(tmp_path / "t.csv", "balance")
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx")["balance"]["A3"]
    assert (cell.value, cell.data_type) == (FORMULA, "s")
    table = pd.read_csv(tmp_path / "t.csv")
    assert table.covariate[1] == f"'{FORMULA}"
    np.testing.assert_allclose(table.before, awkward.balance().before)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"row {k}" for k in range(400)], name="who"),
        pd.MultiIndex.from_product([pd.date_range("2024", periods=200, tz="Asia/Tokyo"), [1, 2]]),
    ],
)
def test_a_saved_result_answers_everything_alike(data, tmp_path, index):
    X, y, z = (part.set_axis(index) for part in data)
    fit = light().fit(
        X,
        y.mask(X.a > 2),
        z,
        clusters=np.arange(400) // 2,
        sample_weight=1 + X.b.abs(),
        frequency_weight=1 + np.arange(400) % 2,
    )
    fit.save(tmp_path / "fit.brs")
    loaded = load(tmp_path / "fit.brs")
    for question in QUESTIONS:
        answers = (pd.DataFrame(getattr(each, question)()) for each in (loaded, fit))
        pd.testing.assert_frame_equal(*answers)
    pd.testing.assert_frame_equal(loaded.group_effects(X.site), fit.group_effects(X.site))
    assert loaded.warnings_ == fit.warnings_ and repr(loaded) in repr(fit)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_version_still_opens(version):
    result = load(Path(__file__).with_name(f"version{version}.brs"))
    expected = json.loads(Path(__file__).with_name(f"version{version}.json").read_text())
    means = result.summary()["mean"]
    means.index = [key if version == 1 else " ".join(key) for key in means.index]
    assert means.to_dict() == pytest.approx(expected)
    assert all(len(getattr(result, question)()) for question in QUESTIONS)


def test_damaged_and_newer_files(fitted, tmp_path):
    path = tmp_path / "fit.brs"
    fitted.save(path)
    content = path.read_bytes()
    middle = len(content) // 2
    for damaged in (b"", content[:middle], content[:middle] + b"flipped" + content[middle + 7 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("result.json", json.dumps({"format": "torch-brs-result", "version": 5}))
    with pytest.raises(ValueError, match="version 5.*Upgrade"):
        load(path)


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.brs").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ValueError, match="No space"):
        fitted.save(tmp_path / "fit.brs")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
