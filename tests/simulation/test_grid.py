"""Studies over several designs, sizes and values of a parameter."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torch_brs import simulate
from torch_brs.simulation.runs import Runs
from torch_brs.simulation.store import Store


def difference(X, y, z):
    gap = y[z == 1].mean() - y[z == 0].mean()
    return gap, gap - 0.3, gap + 0.3


def shifted(n, rng, shift=0.0):
    z = np.arange(n) % 2
    return rng.normal(size=(n, 1)), shift * z + rng.normal(size=n), z, 0.0


def test_each_cell_is_the_study_that_it_would_be_alone():
    runs = simulate(["sim2", "sim4"], [60, 90], 2, ["glm", difference], parameters={"q": [5, 7]})
    summary = runs.summary()
    assert summary.index.names == ["design", "q", "n", "method"] and len(summary) == 16
    cell = runs.estimates.query("design == 'sim4' and q == 5 and n == 90").iloc[:, 3:]
    alone = simulate("sim4", 90, 2, ["glm", difference]).estimates
    pd.testing.assert_frame_equal(cell.reset_index(drop=True), alone)
    assert summary.xs("glm", level="method").bias.nunique() == 8


def test_one_folder_resumes_and_grows_in_every_direction(tmp_path):

    def run(sizes, shifts, replicates, **options):
        parameters = {"shift": shifts}
        return simulate(shifted, sizes, replicates, [difference], parameters=parameters, **options)

    run([40], [0, 1], 3, out=tmp_path)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*/parts/*")}
    grown = run([80, 40], [2, 1, 0], 4, out=tmp_path)
    assert all(path.stat().st_mtime_ns == time for path, time in stored.items())
    assert sum(len(Store(cell).read()[0]) for cell in tmp_path.glob("cells/*")) == 24
    pd.testing.assert_frame_equal(grown.estimates, run([80, 40], [2, 1, 0], 4).estimates)
    loaded = Runs.load(tmp_path).summary()
    pd.testing.assert_frame_equal(loaded.sort_index(), grown.summary().sort_index())
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        run([50], [0], 1, out=tmp_path, seed=1)
    with pytest.raises(ValueError, match="holds a study of a grid"):
        simulate(shifted, 40, 1, [difference], out=tmp_path)


def test_a_grid_of_format_version_1_still_extends(tmp_path):
    shutil.copytree(Path(__file__).with_name("grid1"), tmp_path / "grid")
    assert Runs.load(tmp_path / "grid").estimates.n.tolist() == [100, 150]
    settings = "sim2", [100, 150, 120], 2, ["glm"]
    extended = simulate(*settings, parameters={"q": 5}, out=tmp_path / "grid").estimates
    expected = simulate(*settings, parameters={"q": 5}).estimates
    stored = (expected.replicate == 0) & (expected.n != 120)
    expected.loc[stored, "warnings"] = None  # that release kept no warning of poor overlap
    pd.testing.assert_frame_equal(extended, expected, rtol=1e-5, atol=1e-6)


def test_a_stored_fault_of_the_machine_is_run_again_and_a_methods_failure_is_not(tmp_path):
    expected = simulate(shifted, 40, 3, [difference], out=tmp_path).estimates
    (path,) = tmp_path.glob("parts/*")
    part = json.loads(path.read_text())
    for row, error in zip(
        part["rows"], ("RuntimeError: CUDA error: launch failure", "KeyError: 1")
    ):
        row.update(estimate=None, error=error)
    path.write_text(json.dumps(part))
    for runs in (simulate(shifted, 40, 3, [difference], out=tmp_path), Runs.load(tmp_path)):
        assert runs.estimates.error.tolist() == [None, "KeyError: 1", None]
        assert runs.estimates.estimate[[0, 2]].equals(expected.estimate[[0, 2]])


def test_the_plot_draws_the_summary_with_its_errors(tmp_path):
    methods = {"$a_": difference, "point": lambda X, y, z: 0.1}
    runs = simulate(shifted, [80, 40], 20, methods, parameters={"shift": [0, 1]})
    figure, summary = runs.plot(), runs.summary().loc["shifted", 1, :, "$a_"].sort_index()
    assert [axes.get_title("left") for axes in figure.axes[::3]] == ["shift = 0", "shift = 1"]
    for axes, measure in zip(figure.axes[3:], ("bias", "rmse", "coverage")):
        line, _, (bars,) = axes.containers[0]
        np.testing.assert_allclose(line.get_ydata().astype(float), summary[measure])
        lengths = [np.ptp(segment[:, 1]) for segment in bars.get_segments()]
        np.testing.assert_allclose(lengths, 4 * summary[f"{measure}_se"], atol=1e-12)
    figure.savefig(tmp_path / "grid.png")
    single = simulate(shifted, 40, 5, methods).plot()
    assert [label.get_text() for label in single.axes[0].get_xticklabels()] == list(methods)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": [50, 50]}, "different values"),
        ({"n": []}, "one or more"),
        ({"n": [50, 3]}, "n must be a whole number"),
        ({"design": [lambda n, rng: 0, lambda n, rng: 1]}, "different names"),
        ({"parameters": {"p": [1]}}, "'sim2' cannot take 'p'.*are 'q', 'omit_x3'"),
        ({"parameters": {"bias": [1]}}, "column 'bias' already"),
        ({"parameters": {"q": [[4]]}}, "numbers or text"),
        ({"n": range(10, 2000)}, "1,990 cells and the limit"),
        ({"n": [50, 10**7], "memory_gb": 1}, "needs about"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_is_stored(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        simulate(**{"design": "sim2", "out": tmp_path / "grid"} | options)
    assert not (tmp_path / "grid").exists()
