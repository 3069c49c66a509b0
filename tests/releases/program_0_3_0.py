"""The data and the studies of a user of release 0.3.0, and how that release stored them.

Run with 0.3.0, it wrote ``stored_0_3_0``. That folder names these functions by their text, so
neither it nor they may change.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from torch_brs import (
    BRSDR,
    BRSDiD,
    BRSDose,
    BRSInstrument,
    BRSQuantile,
    BRSSurvival,
    Sample,
    batched,
    simulate,
)
from torch_brs.learners import GLM

STORED = Path(__file__).with_name("stored_0_3_0")
SHORT = {"chains": 1, "warmup": 30, "draws": 200, "seed": 0}
LINEAR = {"outcome_learners": [GLM("ridge")], "metric": "standardized", **SHORT}
BOTH_LINEAR = LINEAR | {"propensity_learners": [GLM("ridge")]}
COVARIATES = ["a", "site"]


def customers(n=400):
    """A coupon is randomised, and adds 1 + a to what is spent and 1 to the visits.

    Using it is a choice, and adds 2 to the score. A unit of the price adds 1 to the revenue.
    """
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=n), "site": rng.choice(["north", "south"], n)})
    table["shop"] = table.index // 4
    table["weight"] = rng.uniform(1, 2, n)
    table["coupon"] = rng.random(n) < 0.5
    table["spent"] = 10 + table.a + table.coupon * (1 + table.a) + 0.5 * rng.normal(size=n)
    table["visits"] = 1 + rng.poisson(2 + table.coupon)
    keen = rng.normal(size=n)
    table["used"] = table.coupon & (keen > -0.5)
    table["score"] = table.a + keen + 2 * table.used
    table["price"] = 0.5 * table.a + rng.normal(size=n)
    table["revenue"] = table.price + table.a + 0.5 * rng.normal(size=n)
    leaving = rng.exponential(size=n) * (1 + table.coupon)
    last_seen = 4 * rng.exponential(size=n)
    return table.assign(months=np.minimum(leaving, last_seen), left=leaving <= last_seen)


def shops(n=150):
    """A third adopt a policy in 2002 and a third in 2003. It adds 1 to the sales."""
    rng = np.random.default_rng(1)
    units = pd.DataFrame({"shop": range(n), "a": rng.normal(size=n), "level": rng.normal(size=n)})
    units["site"] = rng.choice(["north", "south"], n)
    rows = units.merge(pd.Series(range(2000, 2004), name="year"), "cross")
    rows["policy"] = rows.year >= np.array([2002, 2003, 9999])[rows.shop % 3]
    trend = 0.3 * rows.a * (rows.year - 2000)
    return rows.assign(sales=rows.level + trend + rows.policy + 0.5 * rng.normal(size=len(rows)))


def fits():
    """One of each kind that the release added."""
    table = customers()
    X = table[COVARIATES]
    panel = shops()
    sampling = {"clusters": table.shop, "sample_weight": table.weight}
    did = BRSDiD(control_group="not_yet_treated", anticipation=0, **BOTH_LINEAR)
    return {
        "experiment": BRSDR(**LINEAR).fit(
            X, table[["spent", "visits"]], table.coupon, propensity=0.5
        ),
        "instrument": BRSInstrument(**BOTH_LINEAR).fit(
            X, table.score, table.used, table.coupon, treated=True, offered=True, **sampling
        ),
        "did": did.fit(panel[COVARIATES], panel.sales, panel.policy, panel.shop, panel.year),
        "survival": BRSSurvival(1.5, observation_learners=[GLM("ridge")], **LINEAR).fit(
            X, table.months, table.coupon, table.left, event=True, propensity=0.5
        ),
        "dose": BRSDose(repeats=2, **BOTH_LINEAR).fit(X, table.revenue, table.price, **sampling),
        "quantile": BRSQuantile([0.5, 0.8], **BOTH_LINEAR).fit(
            X, table.spent, table.coupon, frequency_weight=1 + table.index % 2
        ),
    }


def design(n, rng, strength=1.0):
    X = rng.normal(size=(n, 2))
    propensity = 1 / (1 + np.exp(-strength * X[:, 0]))
    z = rng.random(n) < propensity
    return Sample(
        X,
        X[:, 0] + z + rng.normal(size=n),
        z,
        {"ate": 1.0, "att": 1.0},
        potential_outcomes=(X[:, 0], X[:, 0] + 1),
        true_propensity=propensity,
        groups=X[:, 1] > 0,
        extras={"spread": 0.5},
        clusters=np.arange(n) // 2,
    )


@batched
def in_torch(n, random):
    X = random.normal(n, 2)
    z = random.logistic(n) < X[..., 0]
    return X, X[..., 0] + z + random.uniform(n), z, 1.0


def naive(X, y, z, spread):
    difference = y[z].mean() - y[~z].mean()
    return {"ate": {"estimate": difference, "se": spread}, "att": (difference, -np.inf, np.inf)}


def study(replicates, out):
    return simulate(design, 80, replicates, {"naive": naive, "aipw": "aipw"}, 1, out=out)


def grid(replicates, out):
    scenarios = [{"scenario": "weak", "strength": 0.5}, {"scenario": "strong", "strength": 2}]
    return simulate(design, 80, replicates, [naive], scenarios=scenarios, estimands="ate", out=out)


def batched_study(replicates, out):
    return simulate(in_torch, 80, replicates, ["tmle"], out=out)


def answers(name, result):
    """What a stored result must still say, number for number."""
    if name == "experiment":
        tables = [result.summary(), result.summary(estimands="lift", simultaneous=True)]
        tables.append(result.summary(outcome="spent", per="visits"))
        result = result.for_outcome("spent")
    else:
        tables = [result.summary()]
    tables += [result.overlap(), result.learner_table(), result.group_effects("site")]
    if name == "instrument":
        tables += [result.compliers(), pd.DataFrame(result.anderson_rubin()), result.nuisances()]
    elif name == "did":
        tables += [result.event_study(), result.cohort_effects(), result.pre_trends().to_frame()]
    elif name != "experiment":
        tables.append(result.curve(simultaneous=True))
    return [table.select_dtypes("number").to_numpy(float).tolist() for table in tables]


def store():
    STORED.mkdir()
    results = fits()
    spending = results["experiment"].for_outcome("spent")
    policy = spending.policy(depth=1, cost=np.where(customers().site == "north", 1.0, 1.2))
    scorer = spending.scorer()
    for name, result in results.items():
        result.save(STORED / f"{name}.brs")
    policy.save(STORED / "policy.json")
    scorer.save(STORED / "scorer.json")
    said = {name: answers(name, result) for name, result in results.items()}
    said["rules"] = str(policy)
    said["recommended"] = policy.predict(customers().head(20)).tolist()
    said["scores"] = scorer.predict(customers().head(20)).tolist()
    (STORED / "answers.json").write_text(json.dumps(said))
    for run in (study, grid, batched_study):
        run(2, STORED / run.__name__)
