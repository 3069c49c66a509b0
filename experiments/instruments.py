"""The local average effect, beside DoubleML's IIVM on the same data. It resumes.

python experiments/instruments.py [--only DESIGN ...] [--methods ...] [--data FOLDER] [--report]
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import pages
from torch_brs import BRSInstrument

#: The method was developed on seed 0.
SEED = 2030
REPLICATES = 200
RUNS = Path(__file__).with_name("runs") / "instruments"
COVARIATES_401K = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    treatment: np.ndarray
    instrument: np.ndarray
    truth: float


def iivm(rows: int, rng: np.random.Generator) -> Sample:
    """DoubleML's own design, with the strength of the instrument of its own example."""
    from doubleml.irm.datasets import make_iivm_data

    np.random.seed(rng.integers(2**32))
    X, y, treatment, instrument = make_iivm_data(rows, 20, 0.5, 1.0, return_type="array")
    return Sample(X, y, treatment, instrument, 0.5)


def nonlinear(rows: int, rng: np.random.Generator) -> Sample:
    """The offer depends on a wave in x₀, as the outcome does. The effect is 1 + x₁.

    Who complies depends on x₀ and x₂ but not on x₁, so the local effect is 1.
    """
    X = rng.normal(size=(rows, 5))
    wave = np.cos(2 * X[:, 0])
    instrument = rng.random(rows) < expit(wave + 0.5 * X[:, 2])
    motivation = rng.normal(size=rows)  # which is not measured
    treatment = motivation + 0.5 * np.abs(X[:, 2]) + 0.3 * wave + 1.6 * instrument > 1.2
    baseline = 2 * wave + X[:, 2] * X[:, 3] + np.abs(X[:, 2]) + 0.7 * motivation
    y = baseline + treatment * (1 + X[:, 1]) + 0.5 * rng.normal(size=rows)
    return Sample(X, y, 1 * treatment, 1 * instrument, 1.0)


def weak(rows: int, rng: np.random.Generator) -> Sample:
    """5% are compliers, and 30% take the treatment anyway."""
    X = rng.normal(size=(rows, 3))
    instrument = rng.random(rows) < expit(0.5 * X[:, 0])
    reluctance = rng.random(rows)
    treatment = reluctance < 0.3 + 0.05 * instrument
    y = X[:, 0] + np.sin(2 * X[:, 1]) + treatment - 4 * reluctance + 0.5 * rng.normal(size=rows)
    return Sample(X, y, 1 * treatment, 1 * instrument, 1.0)


DESIGNS: dict[str, Callable[[np.random.Generator], Sample]] = {
    "IIVM, 500 rows": partial(iivm, 500),
    "IIVM, 2,000 rows": partial(iivm, 2000),
    "non-linear, 1,000 rows": partial(nonlinear, 1000),
    "5% compliers, 500 rows": partial(weak, 500),
}


def brs(sample: Sample, seed: int) -> dict[str, Any]:
    fit = BRSInstrument(seed=seed).fit(*sample[:4])
    return {"estimate": fit.effect().mean, "set": fit.anderson_rubin()}


def doubleml(learner: str, sample: Sample, seed: int) -> dict[str, Any]:
    """The lasso's penalties are cross-validated, and LightGBM is slowed and kept small."""
    from doubleml import DoubleMLData, DoubleMLIIVM
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    trees = {"learning_rate": 0.05, "num_leaves": 7, "n_jobs": 1, "verbose": -1}
    regressor, classifier = LGBMRegressor(n_estimators=200, **trees), LGBMClassifier(**trees)
    classifier.set_params(n_estimators=50)
    if learner == "lasso":
        regressor = LassoCV(alphas=20, cv=3)
        penalties = np.geomspace(0.01, 1, 5)
        classifier = LogisticRegressionCV(
            Cs=penalties, cv=3, penalty="l1", solver="liblinear", scoring="neg_log_loss"
        )
    np.random.seed(seed)
    data = DoubleMLData.from_arrays(*sample[:4])
    fit = DoubleMLIIVM(data, regressor, classifier, classifier).fit()
    return {"estimate": float(fit.coef[0]), "set": fit.confint().to_numpy().tolist()}


METHODS = {
    "torch-brs": brs,
    "DoubleML, lasso": partial(doubleml, "lasso"),
    "DoubleML, LightGBM": partial(doubleml, "LightGBM"),
}


def run(design: str, method: str, replicate: int) -> None:
    path = RUNS / f"{design}_{method}_{SEED}_{replicate}.json"
    if not path.exists():
        sample = DESIGNS[design](np.random.default_rng([SEED, replicate]))
        answer = METHODS[method](sample, replicate)
        row = {
            "design": design,
            "method": method,
            "replicate": replicate,
            "error": answer["estimate"] - sample.truth,
            "covered": any(lower <= sample.truth <= upper for lower, upper in answer["set"]),
            "length": sum(upper - lower for lower, upper in answer["set"]),
        }
        path.write_text(json.dumps(row))


def _measures(runs: pd.DataFrame, ours: pd.Series) -> dict[str, Any]:
    """``ours`` has torch-brs's errors by replicate."""
    squares = runs.error**2
    rmse = squares.mean() ** 0.5
    excess = (ours**2 - squares).dropna()
    return {
        "replicates": len(runs),
        "bias": runs.error.mean(),
        "RMSE": rmse,
        "ours less this": (ours[excess.index] ** 2).mean() ** 0.5 - rmse,
        "its paired SE": excess.sem() / (2 * rmse),
        "coverage": runs.covered.mean(),
        "median length": runs.length.median(),
        "unbounded": np.isinf(runs.length).mean(),
    }


def report() -> None:
    runs = pd.DataFrame([json.loads(path.read_text()) for path in RUNS.glob(f"*_{SEED}_*.json")])
    by_cell = dict(iter(runs.set_index("replicate").groupby(["design", "method"])))
    rows = {
        (design, method): _measures(by_cell[design, method], by_cell[design, "torch-brs"].error)
        for design in DESIGNS
        for method in METHODS
        if (design, method) in by_cell and (design, "torch-brs") in by_cell
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["design", "method"])
    print(table.round(3).to_string())
    shown = (table.round(3) + 0).astype(object)  # adding 0 turns −0 into 0
    for column in ("coverage", "unbounded"):
        shown[column] = table[column].map("{:.1%}".format)
    # With a weak instrument the estimate has no moments.
    shown.loc[
        table.index.get_level_values("design").str.startswith("5%"), "bias":"its paired SE"
    ] = ""
    pages.publish("instruments", table, "accuracy.md", shown)


def pensions(folder: Path) -> None:
    table = pd.read_csv(folder / "401k" / "sipp1991.csv")
    fit = BRSInstrument(seed=0).fit(table[COVARIATES_401K], table.net_tfa, table.p401, table.e401)
    print(fit)
    pages.publish(
        "instruments_401k", fit.summary(), "accuracy.md", fit.summary().iloc[:, :4].round(3)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--data", type=Path, help="fit only the 401(k) file in this folder")
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.data:
        pensions(options.data)
        return
    RUNS.mkdir(parents=True, exist_ok=True)
    for design in [] if options.report else options.only:
        for replicate in range(REPLICATES):
            for method in options.methods:
                run(design, method, replicate)
    report()


if __name__ == "__main__":
    main()
