"""Wide tables, few events, a winner among equal arms, and warnings on clean data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import benchmark_data
import families
from study import Options, Table, seed_of
from torch_brs import BRSDR, Sample, learners
from torch_brs.data.study import prepare
from torch_brs.effects.few_events import Events
from torch_brs.learners.gp import learner as process

#: The methods were developed on seeds 0 and 1.
SEED = 2029


def _one_confounder(features: int, n: int, rng: Any, replicate: int) -> tuple[Any, ...]:
    """The effect is 2. The last part is the noise's mean square."""
    X = rng.normal(size=(n, features))
    z = rng.random(n) < expit(X[:, 0])
    noise = rng.normal(size=n)
    return X, 2 * X[:, 0] + 2 * z + noise, z, float(np.mean(noise**2))


def _losses(fit: BRSDR, z: np.ndarray) -> pd.Series:
    loss = fit.learner_table().loss
    return z.mean() * loss["treated"] + (1 - z.mean()) * loss["control"]


def _wide_fit(data: tuple[Any, ...], seed: int) -> dict[str, float]:
    X, y, z, noise = data
    fit = BRSDR(seed=seed).fit(X, y, z)
    effect = fit.effect()
    lower, upper = effect.interval()
    own = {"coverage": lower <= 2 <= upper, "square": (effect.mean - 2) ** 2, "SD": effect.sd}
    return own | dict(_losses(fit, z) / noise)


def wide(options: Options) -> Iterator[Table]:
    names = ["GaussianProcess", "Boosting", "GLM"]
    table = {}
    for n, features in ((100, 300), (200, 200), (100, 30)):
        study = f"wide {n} {features}", partial(_one_confounder, features), {"brs": _wide_fit}
        rows = options.measure(*study, ["coverage", "square", "SD", *names], 100, n=n, seed=SEED)
        table[n, features] = {
            "replicates": len(rows),
            "coverage": rows.coverage.mean(),
            "RMSE": rows.square.mean() ** 0.5,
            "SD": rows.SD.mean(),
            "best learner's loss / noise": rows[names].mean().min(),
        }
    yield Table("ordinary_wide", pd.DataFrame(table).T.rename_axis(["rows", "covariates"]))


def _process_loss(X: Any, y: Any, z: Any, apart: bool) -> float:
    light = {"propensity_learners": [learners.GLM("ridge")], "debias": False, "draws": 10}
    fit = BRSDR(outcome_learners=[learners.GaussianProcess()], **light, seed=0)
    with mock.patch.object(process, "would_overfit", return_value=apart):
        return float(_losses(fit.fit(X, y, z), z).iloc[0])


def _fall_in_loss(data: tuple[Any, ...], seed: int) -> dict[str, float]:
    return {"share": 1 - _process_loss(*data[:3], False) / _process_loss(*data[:3], True)}


def optimism(options: Options) -> Iterator[Table]:
    """How far the process's loss falls if its hyperparameters are learned from all the rows."""
    table = {}
    for n, features in ((100, 4), (200, 10), (500, 10), (500, 20), (1000, 20), (1000, 60)):
        study = f"optimism {n} {features}", partial(_one_confounder, features), {"": _fall_in_loss}
        shares = options.measure(*study, ["share"], 10, n=n, seed=SEED).share
        table[n, features] = {
            "measured": shares.mean(),
            "its standard error": shares.sem(),
            "the rule's guess": (features + process.FURTHER_TERMS) / n,
            "learned in each fold": "yes" if process.would_overfit(n, features) else "no",
        }
    yield Table("ordinary_optimism", pd.DataFrame(table).T.rename_axis(["rows", "covariates"]))


def _few_events(n: int, rng: Any, slope: float, base: float) -> Sample:
    """About 70 of 400 rows are treated. A covariate may raise both the propensity and the risk."""
    X = rng.normal(size=(n, 2))
    z = rng.random(n) < expit(slope * X[:, 0] - 1.58)
    y = rng.random(n) < base * np.exp(slope * X[:, 0])
    return Sample(X, y, z, {"mean1": base * np.exp(slope**2 / 2), "ate": 0, "risk_ratio": 1})


def events(options: Options) -> Iterator[Table]:
    table = {}
    for name, slope, base in (("trial", 0, 0.03), ("confounded", 0.5, 0.02), ("trial", 0, 0.04)):
        design = partial(_few_events, slope=slope, base=base)
        runs = options.run(f"events {name} {base}", design, ["brs"], 300, 400, SEED)
        summary = runs.summary().droplevel("method")
        samples = map(runs.data, runs.estimates.replicate.unique())
        table[name, base] = {
            "treated events": np.mean([each.y[each.treatment].sum() for each in samples]),
            **dict(zip(["risk covered", "difference covered", "ratio covered"], summary.coverage)),
            "risk's length": summary.length["mean1"],
            "replicates": summary.replicates["mean1"],
        }
    yield Table("ordinary_events", pd.DataFrame(table).T.rename_axis(["design", "base risk"]))


def _equal_arms(n: int, rng: Any) -> Sample:
    """Of 100 rows each. None does anything, so a policy's true value is 0."""
    data = rng.normal(size=(n, 2)), rng.normal(size=n), rng.integers(n // 100, size=n)
    return Sample(*data, {"value": 0, "best": 0})


def _winner(X: Any, y: Any, z: Any, rng: Any) -> dict[str, Any]:
    chosen = {"outcome_learners": [learners.GLM()], "propensity_learners": [learners.GLM()]}
    fit = BRSDR(**chosen, metric="standardized", chains=1, seed=seed_of(rng)).fit(X, y, z)
    best = max(fit.effect("mean", arm=arm).mean for arm in fit.arms_)
    return {"value": fit.policy(depth=0).value, "best": best}


def winners(options: Options) -> Iterator[Table]:
    runs = options.run("winners", _equal_arms, [_winner], 200, [200, 500], SEED)
    summary = runs.summary("all").droplevel(["design", "method"])
    best, value = (summary.xs(name, level="estimand") for name in ("best", "value"))
    columns = {"best arm's mean": best.bias, "value": value.bias, "SD": value.model_se}
    columns |= {"coverage": value.coverage, "RMSE": value.rmse, "replicates": value.replicates}
    yield Table("ordinary_winners", pd.DataFrame(columns).set_axis(pd.Index([2, 5], name="arms")))


DOUBTS = {
    *("repeated_units", "unit_in_several_arms", "selective_loss", "few_events", "text_left_out"),
    *("covariate_copies_outcome", "covariate_copies_arm"),
    *("panel_question", "censored_times", "binned_dose"),
}


def _files(folder: Path) -> Iterator[tuple[str, tuple[Any, ...], dict[str, Any]]]:
    for name, count in benchmark_data.INSTANCES.items():
        for instance in range(count):
            yield name, benchmark_data.load(name, instance, folder)[:3], {}
    births = "mage medu fedu nprenatal monthslb deadkids mmarried alcohol mrace fbaby"
    mail = "recency history_segment history mens womens zip_code newbie channel"
    for file, outcomes, treatment, covariates in (
        ("birthweight/cattaneo2.csv", "bweight lbweight", "mbsmoke", births),
        ("hillstrom/hillstrom.csv.gz", "visit conversion spend", "segment", mail),
        ("nhefs/nhefs.csv", "wt82_71 death", "qsmk", benchmark_data.REAL["nhefs"][3]),
        ("lalonde/dw_treated_psid.csv", "re78", "treat", benchmark_data.REAL["lalonde"][3]),
    ):
        table = pd.read_csv(folder / file)
        options = {"control": "No E-Mail"} if treatment == "segment" else {}
        for outcome in outcomes.split():
            data = table[covariates.split()], table[outcome], table[treatment]
            yield file.split("/")[0], data, options


def _warned(data: tuple[Any, ...], options: dict[str, Any]) -> list[str]:
    """The notes that put a table in doubt before anything is learned from it."""
    study = prepare(*data, **options)
    events = Events.of(study.y, study.z, None).warnings(study.arms)
    return [note for note in study.notes + events if note.code in DOUBTS]


def clean_data(options: Options) -> Iterator[Table]:
    """Nothing is fitted."""
    files = [_warned(data, reading) for _, data, reading in _files(options.data)]
    drawn = [
        _warned(families.draw(family, 1000, options.seed or SEED, replicate)[:3], {})
        for family in families.FAMILIES
        for replicate in range(options.replicates or 100)
    ]
    print(*(note for notes in drawn + files for note in notes), sep="\n")
    table = {
        kind: {"data sets": len(each), "with a warning": sum(map(bool, each))}
        for kind, each in (("the families at 1,000 rows", drawn), ("public files", files))
    }
    yield Table("ordinary_warnings", pd.DataFrame(table).T.rename_axis("data"))


STUDIES = {each.__name__: each for each in (wide, optimism, events, winners)}
STUDIES["warnings"] = clean_data
