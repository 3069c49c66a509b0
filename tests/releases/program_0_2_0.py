"""The data and the study of a user of release 0.2.0, and how that release stored them.

Run with 0.2.0, it wrote ``stored_0_2_0``. That folder names these functions by their text, so
neither it nor they may change.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from torch_brs import BRSDR, simulate

STORED = Path(__file__).with_name("stored_0_2_0")
SHORT = {"chains": 1, "warmup": 30, "draws": 40, "seed": 0}


def campaign(n=300):
    """Mail adds 1 + a to what is spent, and a call adds 2. A tenth have no outcome."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=n), "site": rng.choice(["north", "south"], n)})
    table["joined"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=n), "D")
    table["channel"] = rng.choice(["none", "mail", "call"], n)
    effect = (table.channel == "mail") * (1 + table.a) + 2 * (table.channel == "call")
    table["spent"] = (table.a + effect + 0.5 * rng.normal(size=n)).mask(rng.random(n) < 0.1)
    return table.assign(shop=table.index // 3, weight=rng.uniform(1, 2, n))


def cures():
    """At either age the drug raises the cure rate by 0.1."""
    cells = {"old": [0] * 4 + [1] * 4, "drug": [0, 0, 1, 1] * 2, "cured": [0, 1] * 4}
    return pd.DataFrame(cells).assign(people=[40, 160, 5, 45, 30, 20, 100, 100])


def design(n, rng, strength=1.0):
    X = rng.normal(size=(n, 2))
    z = rng.logistic(size=n) < strength * X[:, 0]
    return X, X[:, 0] + z + rng.normal(size=n), z, 1.0


def naive(X, y, z):
    difference = y[z].mean() - y[~z].mean()
    return difference, difference - 1, difference + 1


def study(replicates, out):
    return simulate(design, 80, replicates, {"naive": naive, "glm": "glm"}, 1, out=out)


def grid(replicates, out):
    parameters = {"strength": [0.5, 1]}
    return simulate(design, [60], replicates, [naive], parameters=parameters, out=out)


def answers(result):
    """What a stored result must still say, number for number."""
    tables = [result.summary(), result.summary(target="sample"), result.nuisances()]
    tables += [result.overlap(), result.balance(), result.learner_table()]
    return [table.to_numpy(float).tolist() for table in tables]


def store():
    arms = BRSDR(missing="model", repeats=2, **SHORT)
    sampling = {"clusters": "shop", "sample_weight": "weight"}
    arms.fit(campaign(), "spent", "channel", control="none", **sampling)
    counts = BRSDR(**SHORT).fit(cures(), "cured", "drug", frequency_weight="people")
    policy = arms.policy(depth=1, cost={"mail": 0, "call": 1})
    for name, stored in {"arms.brs": arms, "counts.brs": counts, "policy.json": policy}.items():
        stored.save(STORED / name)
    said = {"arms": answers(arms), "counts": answers(counts), "rules": str(policy)}
    (STORED / "answers.json").write_text(json.dumps(said))
    study(2, STORED / "study")
    grid(2, STORED / "grid")
