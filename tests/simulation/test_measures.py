"""The measures against table 6 of Morris, White and Crowther (2019), and the tables and plots."""

import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from torch_brs import simulate
from torch_brs.simulation.runs import Runs

COUNT = 400
NASTY = r"[a]_b & 100% \input{x} $^~#|<i>*"


def table(seed=0, truth=0.3, count=COUNT):
    """Two methods with correlated errors."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=count)
    rows = []
    for method, bias, sd in (("a", 0.05, 0.2), ("b", 0.0, 0.25)):
        estimates = truth + bias + sd * (0.8 * shared + 0.6 * rng.normal(size=count))
        errors = 0.2 * np.sqrt(rng.chisquare(20, count) / 20)
        for k, (estimate, se) in enumerate(zip(estimates, errors)):
            bounds = {"lower": estimate - 1.96 * se, "upper": estimate + 1.96 * se}
            found = {"truth": truth, "estimate": estimate, "standard_error": se, **bounds}
            rows.append({"replicate": k, "method": method} | found)
    return rows


def test_each_measure_and_its_error_is_that_of_morris_and_others():
    rows = table()
    own = pd.DataFrame(rows[:COUNT])
    theta, variance, n = own.estimate.to_numpy(), own.standard_error.to_numpy() ** 2, COUNT
    empirical = np.sqrt(np.sum((theta - theta.mean()) ** 2) / (n - 1))
    mse = np.mean((theta - 0.3) ** 2)
    model = np.sqrt(variance.mean())
    spread = np.sum((variance - variance.mean()) ** 2) / (n - 1)

    def share(holds):
        return holds.mean(), np.sqrt(holds.mean() * (1 - holds.mean()) / n)

    relative = np.sqrt(spread / (4 * n * model**4) + 1 / (2 * (n - 1)))
    expected = {
        "bias": (theta.mean() - 0.3, empirical / np.sqrt(n)),
        "empirical_se": (empirical, empirical / np.sqrt(2 * (n - 1))),
        "mse": (mse, np.sqrt(np.sum(((theta - 0.3) ** 2 - mse) ** 2) / (n * (n - 1)))),
        "model_se": (model, np.sqrt(spread / (4 * n * model**2))),
        "se_ratio": (model / empirical, model / empirical * relative),
        "coverage": share((own.lower <= 0.3) & (own.upper >= 0.3)),
        "bias_eliminated_coverage": share(
            (own.lower <= theta.mean()) & (own.upper >= theta.mean())
        ),
        "power": share(np.abs(theta) / np.sqrt(variance) > 1.96),
    }
    found = Runs(rows, ["a", "b"], 0).summary("all").loc["a"]
    for name, pair in expected.items():
        assert found[[name, f"{name}_se"]].tolist() == pytest.approx(pair), name


@pytest.mark.thorough
def test_the_errors_that_have_no_such_formula_are_the_spread_between_studies():
    studies = [Runs(table(seed, count=200), ["a", "b"], 0) for seed in range(120)]
    robust = ["median_bias", "median_absolute_error", "robust_se", "median_length"]
    single = pd.DataFrame([runs.summary(robust).loc["a"] for runs in studies])
    paired = pd.concat([runs.compare("a", "b") for runs in studies])
    for found, names in ((single, robust), (paired, paired.columns[1::2])):
        for name in names:
            stated = np.sqrt(np.mean(found[f"{name}_se"] ** 2))
            assert abs(np.log(stated / found[name].std())) < 3.5 / np.sqrt(2 * 120), name
    truths = {"bias": 0.05, "rmse_ratio": np.hypot(0.05, 0.2) / 0.25, "empirical_se_ratio": 0.8}
    for name, truth in truths.items():
        assert abs(paired[name].mean() - truth) < 3.5 * paired[name].sem(), name
    assert abs(single.robust_se.mean() - 0.2) < 3.5 * single.robust_se.sem()


def test_a_contrast_uses_only_the_replicates_that_both_have():
    rows = table(count=5)
    rows[0] = {"replicate": 0, "method": "a", "truth": 0.3, "error": "no"}
    runs = Runs(rows, ["a", "b"], 0)
    wide = runs.estimates.pivot(index="replicate", columns="method", values="estimate")
    found = runs.compare("a", "b").iloc[0]
    assert found.replicates == 4 and found.bias == pytest.approx((wide.a - wide.b).mean())
    assert runs.summary("failure_rate").failure_rate.tolist() == [0.2, 0]
    with pytest.raises(ValueError, match="The method must be one of"):
        runs.compare("a", "c")


def test_a_ratios_power_is_against_1():
    rows = [row | {"estimand": "risk_ratio"} for row in table(truth=1.0)]
    found = Runs(rows, ["a", "b"], 0).summary(["power", "coverage"])
    np.testing.assert_allclose(found.power, 1 - found.coverage)


@pytest.fixture(scope="module")
def nasty():
    def design(n, rng, **_):
        return rng.normal(size=(n, 1)), rng.normal(size=n), np.arange(n) % 2, 0.0

    methods = {NASTY: "ipw", "none": lambda X, y, z: y.mean()}
    return simulate(design, [20, 40], 5, methods, parameters={"power": [NASTY, "x"]})


def test_names_stay_text_in_tables_and_the_page(nasty, tmp_path):
    lines = nasty.to_markdown("all").replace(r"\|", "").splitlines()
    assert len({line.count("|") for line in lines}) == 1 and "<i>" not in lines[2]
    assert r"\input{" not in nasty.to_latex()
    assert len({line.replace(r"\&", "").count("&") for line in nasty.to_latex().splitlines()}) == 2
    nasty.report(tmp_path / "study.html")
    page = (tmp_path / "study.html").read_text("utf-8")
    assert "<i>" not in page and "&lt;i&gt;" in page and page.count("<img") == 3


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_table_compiles(nasty, tmp_path):
    text = rf"\documentclass{{article}}\begin{{document}}{nasty.to_latex('all')}\end{{document}}"
    (tmp_path / "a.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-1500:]


def test_the_plots_show_the_studys_numbers(nasty):
    runs = Runs(table(), ["a", "b"], 0)
    (lines,) = runs.plot("zip").axes[0].collections
    missing = np.array([segment[0, 0] * segment[1, 0] > 0 for segment in lines.get_segments()])
    assert missing.mean() == pytest.approx(1 - runs.summary().coverage["a"])
    assert missing[-missing.sum() :].all()
    steps = nasty.plot("loop", "bias").axes[0].patches[1].get_data().values
    np.testing.assert_allclose(steps, nasty.summary().bias.xs("none", level="method"))
    with pytest.raises(ValueError, match="needs a grid"):
        runs.plot("loop")


def test_results_can_be_pickled_whatever_their_design(nasty):
    restored = pickle.loads(pickle.dumps(nasty))
    assert restored.summary("all").equals(nasty.summary("all"))
    with pytest.raises(ValueError, match="without their design"):
        restored.data(0)
