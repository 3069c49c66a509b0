"""Bias and coverage with several arms, and with outcomes missing at random.

    python experiments/arms.py      # resumes where it stopped

Several processes may run at once, each with its own ``--only``.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pages
from torch_brs import BRSDR, BRSWarning, simulate
from torch_brs.learners import GLM
from torch_brs.simulation.designs import Sample
from torch_brs.simulation.runs import Runs

RUNS = Path(__file__).parent / "runs" / "arms"
#: The methods were developed on seeds below 10.
SEED = 2026
ROWS = 1000
REPLICATES = 200
DEFAULT_REPLICATES = 100


def dropout(n: int, rng: np.random.Generator) -> Sample:
    """Three in ten outcomes are missing, most often those of whom the treatment helps most."""
    X = pd.DataFrame(rng.standard_normal((n, 4)), columns=["X1", "X2", "X3", "X4"])
    z = (rng.logistic(size=n) < 0.5 * X.X1 - 0.3 * X.X2).astype(int)
    y = X.X1 + X.X2 + 0.5 * X.X3 + z * (2 + X.X1) + rng.standard_normal(n)
    observed = rng.logistic(size=n) < 1.0 - (0.6 + 0.4 * z) * X.X1
    return Sample(X, y.where(observed), z, 2.0)


def without_confounders(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[["X3", "X4"]]


def light(outcome: GLM, chances: GLM, missing: str = "model") -> BRSDR:
    return BRSDR(
        outcome_learners=[outcome],
        propensity_learners=[chances],
        metric="standardized",
        missing=missing,
        chains=1,
        warmup=100,
        draws=400,
    )


def least_squares(X: pd.DataFrame, y: Any, z: Any) -> Any:
    """The true model in each arm. It has no bias, so any that it shows is the data sets' luck."""
    design = sm.add_constant(X.to_numpy())
    y = np.asarray(y)
    control, *others = (sm.OLS(y[z == k], design[z == k], "drop").fit() for k in np.unique(z))
    centre = design.mean(0)
    intervals = {}
    for arm, fit in enumerate(others, 1):
        effects = design @ (fit.params - control.params)
        variance = centre @ (fit.cov_params() + control.cov_params()) @ centre
        half = 1.96 * np.sqrt(variance + effects.var() / len(y))
        intervals[arm] = (effects.mean(), effects.mean() - half, effects.mean() + half)
    return intervals if len(others) > 1 else intervals[1]


RIGHT = GLM("ridge")
WRONG = GLM("ridge", terms=without_confounders)
METHODS: dict[str, Any] = {
    "both models right": light(RIGHT, RIGHT),
    "only the outcome's": light(RIGHT, WRONG),
    "only the chances'": light(WRONG, RIGHT),
    "default": BRSDR(missing="model"),
    "rows left out": light(RIGHT, RIGHT, missing="impute"),
    "true model, by least squares": least_squares,
}
DESIGNS: dict[str, Any] = {"arms3": "arms3", "arms5": "arms5", "dropout": dropout}
STUDIES = [(design, method) for design in DESIGNS for method in list(METHODS)[:3]]
STUDIES += [("dropout", "rows left out"), ("arms3", "default"), ("dropout", "default")]
STUDIES += [(design, "true model, by least squares") for design in DESIGNS]


def _folder(design: str, method: str, seed: int) -> Path:
    return RUNS / f"{design}_{list(METHODS).index(method)}_{seed}"


def _replicates(method: str) -> int:
    return DEFAULT_REPLICATES if method == "default" else REPLICATES


def report(seed: int) -> None:
    """Print what has run. Only the whole table of the published seed replaces the published one."""
    tables = {}
    for design, method in sorted(STUDIES, key=lambda study: study[0]):
        folder = _folder(design, method, seed)
        if any(folder.glob("parts/*.json")):
            summary = Runs.load(folder).summary()
            arms = summary.index.get_level_values(-1) if summary.index.nlevels > 1 else [1]
            tables[design, method] = summary.set_axis(arms)
    table = pd.concat(tables, names=["design", "models", "arm"])
    print(pages.brief(table).to_string(float_format="{:.3g}".format))
    planned = table.index.get_level_values("models").map(_replicates)
    if seed == SEED and len(tables) == len(STUDIES) and (table.replicates == planned).all():
        pages.publish("arms", table, "accuracy.md", pages.brief(table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=SEED, help="choose another to tune on")
    parser.add_argument("--replicates", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    for design, method in STUDIES:
        if design in options.only and method in options.methods:
            out = _folder(design, method, options.seed)
            chosen = {method: METHODS[method]}
            replicates = options.replicates or _replicates(method)
            simulate(DESIGNS[design], ROWS, replicates, chosen, options.seed, out=out)
    report(options.seed)


if __name__ == "__main__":
    main()
