"""The tables, sizes, changes and answers of the suite of invariances. Add new features here."""

from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

from torch_brs import (
    BRSDR,
    BRSDiD,
    BRSDose,
    BRSFunctional,
    BRSInstrument,
    BRSQuantile,
    BRSSurvival,
    functionals,
)
from torch_brs.fitting import distilling
from torch_brs.learners import GLM

ROWS = 600

#: Every size at which the code changes path, lowered to below ``ROWS``.
LOWERED = {
    "data.weights.EXPANDED_ROWS": 100,
    "data.leakage.MOST_ROWS": 300,
    "diagnostics.leftovers.MOST_ROWS": 300,
    "effects.design_based.BUCKETS": 200,
    "effects.draws.MANY_ROWS": 300,
    "effects.reducer.PIECE": 256,
    "fitting.blending.ROWS_AT_ONCE": 1000,
    "residuals.neighbours.ROWS_AT_ONCE": 300,
    "residuals.search.MOST_ROWS": 300,
    "fitting.recipe.SUBSET": 250,
    "fitting.subsample.LEAST_ARM": 20,
    "fitting.subsample.ROWS_AT_ONCE": 256,
    "fitting.fit.ROWS_AT_ONCE": 3,
    "learners.boosting.bins.SAMPLE": 300,
    "learners.boosting.fused.ROWS_AT_ONCE": 256,
    "learners.boosting.learner.ROWS_PER_TREE": 300,
    "learners.boosting.learner.MANY_ROWS": 300,
    "learners.crossfit.PROBES": 300,
    "learners.fast_mlp.knots.ROWS_AT_ONCE": 256,
    "learners.fast_mlp.knots.SAMPLE": 300,
    "learners.fast_mlp.learner.SCANNED_ROWS": 300,
    "learners.gp.learner.ROWS_PER_POINT": 25,
    "learners.jumps.LEAST_ROWS": 300,
    "learners.riesz.MOST_ROWS": 300,
    "learners.riesz.ROWS_AT_ONCE": 256,
    "learners.splines.fit.FEW_ROWS": 300,
    "learners.splines.fit.MOST_ROWS": 300,
    "learners.tails.SAMPLE": 300,
    "nngp.neighbors.SCAN_POINTS": 100,
    "questions.did_cells.LARGE_COHORT": 50,
    "synthesis.extension.ROWS_AT_ONCE": 256,
    "targeting.search.MOST_CASES": 300,
}


class Table(NamedTuple):
    """Each has the covariates ``first``, which the effect rises with, and ``visit``."""

    rows: pd.DataFrame
    options: dict  #: of ``fit``
    unit: float = 1.0  #: of the outcome
    first_unit: float = 1.0


def _table(X, rng, coarse=False):
    z = rng.logistic(size=ROWS) < 0.8 * X["first"] + 0.6 * X.visit - 0.5
    y = X["first"] + X.visit + z * (X["first"] + 2 * X.visit - 1) + rng.normal(size=ROWS)
    return X.assign(z=z.astype(int), y=y.round() if coarse else y)


def continuous():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"first": rng.normal(size=ROWS), "income": rng.lognormal(size=ROWS)})
    rows = _table(X.assign(visit=rng.permutation(ROWS) % 2), rng)
    return rows.iloc[np.r_[: ROWS - 40, :40]].reset_index(drop=True)  # some are there twice


def coarse():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"first": rng.integers(2, size=ROWS), "visit": rng.permutation(ROWS) % 2})
    return _table(X, rng, coarse=True)


def mixed():
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"first": rng.normal(size=ROWS).round(), "visit": rng.permutation(ROWS) % 2})
    return _table(X.assign(site=rng.choice(["north", "south", "west"], ROWS)), rng, coarse=True)


TABLES = {each.__name__: each for each in (continuous, coarse, mixed)}


def sorted_by(*columns):
    return lambda rows: Table(rows.sort_values(list(columns), kind="stable"), {})


def alternating(rows):
    return Table(rows.iloc[np.lexsort((rows.visit, rows.groupby("visit").cumcount()))], {})


def counted(rows):
    return Table(rows.value_counts().reset_index(), {"frequency_weight": "count"})


def rewritten(rows):
    """In other units, under other labels, and with the columns in reverse order."""
    rows = rows.assign(y=1000 * rows.y, first=12 * rows["first"], z=rows.z.map({0: "z", 1: "a"}))
    rows = rows.replace({"site": {"north": "up", "west": "left"}})
    return Table(rows.iloc[:, ::-1], {"treated": "a"}, 1000, 12)


CHANGES = {
    "sorted by the outcome": sorted_by("y"),
    "sorted by the treatment": sorted_by("z", "y"),
    "sorted by a covariate": sorted_by("first", "visit", "z", "y"),
    "alternating": alternating,
    "counted": counted,
    "rewritten": rewritten,
}


def _numbers(effect):
    return pd.DataFrame({"mean": [effect.mean], "sd": [effect.sd]})


def _experiment(table, seed):
    """With the true propensity, and a second outcome that some lack."""
    rows = table.rows
    first = rows["first"] / table.first_unit
    rows = rows.assign(
        y=rows.y + 10 * table.unit,
        visits=(3 + (rows.y > 0) + rows.visit).mask((first > 0) & (rows.y < 0)),
        design=expit(0.8 * first + 0.6 * rows.visit - 0.5),
    )
    fit = BRSDR(outcome_learners=[GLM("ridge")], draws=500, subset=500, seed=seed)
    fit.fit(rows, ["y", "visits"], "z", propensity="design", **table.options)
    return {
        "experiment": fit.summary(outcome="y", estimands=["ate", "att"]),
        "lift": table.unit * fit.summary(estimands="lift"),
        "ratio metric": _numbers(fit.effect(outcome="y", per="visits")),
    }


def answers(table, seed, **options):
    """Each answer's mean and SD, in the first table's units, by feature."""
    fit = BRSDR(chains=1, warmup=50, draws=400, seed=seed, **options)
    fit.fit(table.rows, "y", "z", **table.options)
    assert not any("dropped" in note for note in fit.warnings_)
    people = {"first": table.first_unit * np.array([0, 0, 1, 1]), "visit": [0, 1, 0, 1]}
    new = pd.DataFrame(people).assign(income=1.0, site="south")
    projection = fit.projection(["first", "visit"])
    projection.loc["first"] *= table.first_unit
    policy = fit.policy(depth=1, columns=["visit"])
    assert policy.predict(new).tolist() == 2 * fit.arms_
    effects = fit.predict(new, 0.95)
    found = {
        "outcomes": effects.assign(mean=fit.predict(new, outcomes=True).iloc[:, 0]),
        "effects": fit.summary(),
        "sample effects": fit.summary(target="sample"),
        "groups": fit.group_effects("visit"),
        "predict": effects,
        "projection": projection,
        "policy": policy.summary(),
        "rule": _numbers(fit.policy_value(lambda rows: rows["first"] > 0, versus=False)),
    }
    # Neither depends on which learners the fit has, so each goes with one kind of path.
    if "subset" in fit._record.settings:
        found |= _experiment(table, seed)
    else:
        with mock.patch.multiple(distilling, ROWS=1000, STEPS=200):
            found["scorer"] = effects.assign(mean=fit.scorer().predict(new))
    return {name: each[["mean", "sd"]].to_numpy() / table.unit for name, each in found.items()}


def curve_answers(table, seed):
    """As ``answers``, for the questions that learn in rounds."""
    rows = table.rows
    y = (rows.y / table.unit).round(6)
    is_treated = rows.z == table.options.get("treated", 1)
    counts = {k: each for k, each in table.options.items() if k != "treated"}
    learners = {f"{role}_learners": [GLM("ridge")] for role in ("outcome", "propensity")}
    options = learners | {"chains": 1, "draws": 1000, "subset": 250, "seed": seed}

    before = rows.assign(y=0.0, z=False, unit=range(len(rows)), time=0)
    panel = pd.concat([before, before.assign(y=rows.y, z=is_treated, time=1)]).sort_values("unit")
    did = BRSDiD(**options).fit(panel, "y", "z", "unit", "time", **counts)
    timed = rows.assign(y=table.unit * np.exp(y / 4), seen=y % 3 < 2)
    survival = BRSSurvival(1.5 * table.unit, **options).fit(
        timed, "y", "z", "seen", **table.options
    )
    dosed = rows.assign(z=y % 5 + is_treated / 2)
    dose = BRSDose(**options).fit(dosed, "y", "z", **counts)
    shift = BRSFunctional(functionals.shift("z", 0.25), **options).fit(dosed, "y", **counts)
    offered = dosed.assign(z=dosed.z + 2 * is_treated, offer=is_treated)
    slope = BRSInstrument(**options).fit(offered, "y", "z", "offer", **counts)
    later = (y % 2 < 1) ^ (rows.visit == 1)
    sampled = rows.assign(z=is_treated & later, group=is_treated, time=later)
    sections = BRSDiD(**options).fit(sampled, "y", "z", group="group", time="time", **counts)
    entered = timed.assign(seen=np.floor(y % 3), entry=timed.y / 2 * (y % 2 < 0.5))
    labels = {"event": 1, "censored": 0, "entry": "entry"} | table.options
    competing = BRSSurvival(1.5 * table.unit, **options).fit(entered, "y", "z", "seen", **labels)
    found = {
        "shift": shift.summary(),
        "instrument": slope.summary(),
        "cross-sections": sections.summary(),
        "risk": table.unit * competing.summary().loc[["risk1", "risk0"]],
        "did": did.summary(),
        "rmst": survival.summary().filter(like="rmst", axis=0),
        "survival": table.unit * survival.curve(table.unit),
        "slope": dose.summary(),
        "dose": dose.curve([1.5, 3.5]),
    }
    if y.nunique() > ROWS / 2:  # within a heap, a quantile has no spread to judge by
        fit = BRSQuantile([0.5, 0.8], **options).fit(rows, "y", "z", **table.options)
        found["quantiles"] = fit.curve()
    return {name: each[["mean", "sd"]].to_numpy() / table.unit for name, each in found.items()}
