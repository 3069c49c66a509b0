"""Coverage of 95% intervals beyond the plain ATE: 200 replicates of 500 rows, with light settings.

python experiments/estimands.py
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

import pages
from torch_brs import BRSDR, BRSWarning
from torch_brs._support.streams import Stream
from torch_brs.learners import GLM, GQM
from torch_brs.simulation.runs import Runs

N = 500
REPLICATES = 200
SEED = 2026
#: Gauss-Hermite points for expectations over one standard normal.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def cases(rng: np.random.Generator) -> Iterator[tuple[str, str, float, tuple, dict[str, Any]]]:
    """Each case's name, estimand and truth, and the arguments of its fit."""
    x = rng.standard_normal((N, 3))
    noise = rng.standard_normal(N)
    z = rng.logistic(size=N) < 0.7 * x[:, 0] - 0.3
    y = x[:, 0] + 0.5 * x[:, 1] ** 2 + z * (1 + x[:, 0]) + noise
    yield (
        "ATT",
        "att",
        1 + np.average(NODES, weights=WEIGHTS * expit(0.7 * NODES - 0.3)),
        (x, y, z),
        {},
    )

    event = rng.logistic(size=N) < 0.8 * x[:, 0] + 0.7 * z - 0.8
    treated, control = (WEIGHTS @ expit(0.8 * NODES + shift) for shift in (-0.1, -0.8))
    yield "risk ratio", "risk_ratio", treated / control, (x, event, z), {}

    # Weights exp(x/2) move the population's mean of x to 1/2.
    yield "weighted ATE", "ate", 1.5, (x, y, z), {"sample_weight": np.exp(x[:, 0] / 2)}


def main() -> None:
    warnings.simplefilter("ignore", BRSWarning)
    learners = {
        "outcome_learners": [GLM("ridge"), GQM("ridge")],
        "propensity_learners": [GLM("ridge")],
    }
    rows = []
    for k in range(REPLICATES):
        for name, estimand, truth, data, options in cases(Stream(SEED).child(k).generator()):
            light = BRSDR(
                **learners, metric="standardized", chains=1, warmup=100, draws=400, seed=k
            )
            effect = light.fit(*data, **options).effect(estimand)
            numbers = dict(zip(("lower", "upper"), effect.interval()), estimate=effect.mean)
            rows.append({"replicate": k, "method": name, "truth": truth} | numbers)
    runs = Runs(rows, list(dict.fromkeys(row["method"] for row in rows)), 0)
    pages.publish("estimands", runs.summary(), "accuracy.md", pages.brief(runs.summary()))
    print(runs)


if __name__ == "__main__":
    main()
