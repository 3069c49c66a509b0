"""A fit from the file to the report, and a study on a worker. ``make lowest`` runs it."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from torch import nn

from torch_brs import BRSDR, learners, load, read_table, simulate


def check_a_fit(folder):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.standard_normal(400), "site": rng.choice(["a", "b"], 400)})
    table["joined"] = pd.date_range("2020", periods=400).strftime("%d %b %Y")
    table["school"] = np.arange(400) // 4
    table["weight"] = rng.uniform(1, 2, 400)
    table["z"] = (rng.logistic(size=400) < 0.5 * table.x).astype(int)
    table["y"] = table.x + 2 * table.z + rng.standard_normal(400)
    table.to_csv(folder / "t.csv", index=False)
    table.to_excel(folder / "t.xlsx", index=False)
    table.to_parquet(folder / "parts", partition_cols=["site"])
    table.to_stata(folder / "t.dta", write_index=False)
    tables = [read_table(folder / name) for name in ("t.csv", "t.xlsx", "parts", "t.dta")]
    assert all(each.shape == table.shape for each in tables)

    fit = BRSDR(seed=0).fit(tables[0], "y", "z", clusters="school", sample_weight="weight")
    assert abs(fit.effect().mean - 2) < 0.4 and not fit.warnings_, fit
    assert abs(fit.predict(table).mean() - 2) < 0.4
    assert float(fit.to_arviz().posterior.ate.mean()) == fit.effect().mean
    fit.report(folder / "report.html", by="site")
    fit.export(folder / "tables.xlsx")
    fit.save(folder / "fit.brs")
    assert load(folder / "fit.brs").effect().mean == fit.effect().mean

    others = [learners.MLP(), learners.BayesianMLP(steps=100), learners.PyGAM()]
    fit = BRSDR(outcome_learners=others, folds=2, seed=0).fit(table[["x"]], table.y, table.z)
    assert abs(fit.effect().mean - 2) < 0.4 and not fit.warnings_, fit


def check_inputs():
    rng = np.random.default_rng(0)
    level = rng.standard_normal(400)
    z = rng.logistic(size=400) < level
    y = 2 * z + level + 0.5 * rng.standard_normal(400)
    inputs = level[:, None, None] + 0.1 * rng.standard_normal((400, 1, 4))
    trunk = nn.Conv1d(1, 8, 2).requires_grad_(False)
    network = nn.Sequential(trunk, nn.Flatten(), nn.BatchNorm1d(24), nn.Linear(24, 1))
    reader = learners.TorchModule(network, reads="inputs", pooled=True)
    fit = BRSDR(outcome_learners=[reader], folds=2, seed=0).fit(None, y, z, inputs=inputs)
    assert abs(fit.effect().mean - 2) < 0.3
    assert abs(fit.predict(None, inputs=inputs).mean() - 2) < 0.3


def check_a_study(folder):
    runs = simulate("sim2", 200, 4, ["glm", "brs"], out=folder / "study", workers=1)
    assert runs.estimates.error.isna().all() and runs.summary().rmse["brs"] < 1, runs


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check_a_fit(Path(name))
        check_inputs()
        check_a_study(Path(name))
    print("A fit and a study work with these versions.")
