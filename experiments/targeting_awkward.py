"""Who benefits, where all benefit alike: with clusters, weights, several arms and yes/no outcomes.

    python experiments/targeting_awkward.py     # resumes where it stopped

The effect is the same at every x, and the cost of treating equals it. So every measure of
heterogeneity, every slope and every policy's gain is truly 0.
"""

import argparse
import json
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import awkward_designs
import pages
from awkward_designs import Case
from torch_brs import BRSDR, BRSWarning
from torch_brs._support.atomic import write_atomically

RUNS = Path(__file__).parent / "runs" / "targeting_awkward"
#: The methods were developed on seed 1.
SEED = 2027
REPLICATES = 100


def yes_or_no(rng: np.random.Generator) -> Case:
    X = rng.standard_normal((800, 4))
    z = (rng.logistic(size=800) < X[:, 0]).astype(int)
    risk = 0.05 + 0.7 * expit(2 * X[:, 0] + X[:, 1]) + 0.15 * z
    return Case(X, (rng.random(800) < risk).astype(int), z, 0.15, {})


def three_arms(rng: np.random.Generator) -> Case:
    X = rng.standard_normal((800, 4))
    z = (0.6 * X[:, :3] + rng.gumbel(size=(800, 3))).argmax(1)
    y = X[:, 0] + np.sin(2 * X[:, 1]) + (z > 0) + rng.standard_normal(800)
    return Case(X, y, z, 1.0, {})


DESIGNS = {
    design.__name__: design
    for design in (
        awkward_designs.schools_40,
        awkward_designs.clinics,
        awkward_designs.high_outcomes_oversampled,
        yes_or_no,
        three_arms,
    )
}


def _holds(table: pd.DataFrame, truth: float) -> float:
    return float(np.mean((table.lower <= truth) & (truth <= table.upper)))


def run(design: str, seed: int, replicate: int) -> dict[str, float]:
    case = DESIGNS[design](np.random.default_rng([seed, replicate]))
    X = pd.DataFrame(case.X).add_prefix("x")
    fit = BRSDR(seed=replicate).fit(X, case.y, case.treatment, **case.declared)
    effects = fit.predict(X, interval=0.95)
    effects = effects[1] if len(fit.arms_) > 2 else effects
    return {
        "false alarms": float(np.mean(fit.heterogeneity().lower > 0)),
        "effects": _holds(effects, case.truth),
        "slopes": _holds(fit.projection(["x0", "x1"], arm=1).drop("intercept"), 0),
        "gains": _holds(fit.policy(cost=case.truth).summary().drop("value"), 0),
        "squared error": float(np.mean((effects["mean"] - case.truth) ** 2)),
        "sd": float(effects.sd.mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--seed", type=int, default=SEED, help="choose another to tune on")
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    RUNS.mkdir(parents=True, exist_ok=True)
    rows = []
    for replicate, design in product(range(options.replicates), DESIGNS):
        path = RUNS / f"{design}_{options.seed}_{replicate}.json"
        if not path.exists():
            write_atomically(path, json.dumps(run(design, options.seed, replicate)).encode())
        rows.append({"design": design} | json.loads(path.read_text()))
    table = pd.DataFrame(rows).groupby("design", sort=False).mean()
    ratio = table.pop("sd") / np.sqrt(table.pop("squared error"))
    shown = table.map("{:.0%}".format).assign(**{"sd / rmse": ratio.round(2)})
    print(shown.to_string())
    if (options.seed, options.replicates) == (SEED, REPLICATES):
        pages.publish("targeting_awkward", table.assign(sd_over_rmse=ratio), "accuracy.md", shown)


if __name__ == "__main__":
    main()
