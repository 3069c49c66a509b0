"""Wide tables, few events, a winner among equal arms, and warnings on clean data.

python experiments/ordinary_tables.py [--sections wide optimism events winners warnings]
                                      [--data FOLDER]
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import benchmark_data
import families
import pages
from torch_brs import BRSDR, BRSWarning, learners
from torch_brs.data.study import prepare
from torch_brs.effects.few_events import Events
from torch_brs.learners.gp import learner as process

#: The methods were developed on seeds 0 and 1.
SEED = 2029
REPLICATES = {"wide": 100, "optimism": 10, "events": 300, "winners": 200, "warnings": 100}


def _generators(options: argparse.Namespace, section: str) -> Iterator[tuple[int, Any]]:
    for replicate in range(options.replicates or REPLICATES[section]):
        yield replicate, np.random.default_rng([options.seed, replicate])


def _covers(effect: Any, truth: float) -> bool:
    lower, upper = effect.interval()
    return lower <= truth <= upper


def _one_confounder(rows: int, features: int, rng: Any) -> tuple[Any, Any, Any, float]:
    """The effect is 2. The last part is the noise's mean square."""
    X = rng.normal(size=(rows, features))
    z = rng.random(rows) < expit(X[:, 0])
    noise = rng.normal(size=rows)
    return X, 2 * X[:, 0] + 2 * z + noise, z, float(np.mean(noise**2))


def _losses(fit: BRSDR, z: np.ndarray) -> pd.Series:
    loss = fit.learner_table().loss
    return z.mean() * loss["treated"] + (1 - z.mean()) * loss["control"]


def wide(options: argparse.Namespace) -> pd.DataFrame:
    table = {}
    for shape in ((100, 300), (200, 200), (100, 30)):
        rows = []
        for replicate, rng in _generators(options, "wide"):
            X, y, z, noise = _one_confounder(*shape, rng)
            fit = BRSDR(seed=replicate).fit(X, y, z)
            effect = fit.effect()
            rows.append([(effect.mean - 2) ** 2, effect.sd, _covers(effect, 2)])
            rows[-1] += list(_losses(fit, z) / noise)
        error, sd, coverage, *losses = np.mean(rows, 0)
        table[shape] = {"replicates": len(rows), "coverage": coverage, "RMSE": error**0.5, "SD": sd}
        table[shape]["best learner's loss / noise"] = min(losses)
    return pd.DataFrame(table).T.rename_axis(["rows", "covariates"])


def _process_loss(X: Any, y: Any, z: Any, apart: bool) -> float:
    light = {"propensity_learners": [learners.GLM("ridge")], "debias": False, "draws": 10}
    fit = BRSDR(outcome_learners=[learners.GaussianProcess()], **light, seed=0)
    with mock.patch.object(process, "would_overfit", return_value=apart):
        return float(_losses(fit.fit(X, y, z), z).iloc[0])


def optimism(options: argparse.Namespace) -> pd.DataFrame:
    """How far the process's loss falls if its hyperparameters are learned from all the rows."""
    table = {}
    for rows, features in ((100, 4), (200, 10), (500, 10), (500, 20), (1000, 20), (1000, 60)):
        shares = []
        for _, rng in _generators(options, "optimism"):
            data = _one_confounder(rows, features, rng)[:3]
            shares.append(1 - _process_loss(*data, False) / _process_loss(*data, True))
        table[rows, features] = {
            "measured": np.mean(shares),
            "its standard error": np.std(shares, ddof=1) / len(shares) ** 0.5,
            "the rule's guess": (features + process.FURTHER_TERMS) / rows,
            "learned in each fold": "yes" if process.would_overfit(rows, features) else "no",
        }
    return pd.DataFrame(table).T.rename_axis(["rows", "covariates"])


def events(options: argparse.Namespace) -> pd.DataFrame:
    """About 70 of 400 rows are treated. A covariate may raise both that chance and the risk."""
    grid = np.random.default_rng(0).normal(size=10**6)
    table = {}
    for name, slope, base in (
        ("trial", 0.0, 0.03),
        ("confounded", 0.5, 0.02),
        ("trial", 0.0, 0.04),
    ):
        risk = base * np.exp(slope * grid).mean()
        truths = {"mean1": risk, "ate": 0.0, "risk_ratio": 1.0}
        rows = []
        for replicate, rng in _generators(options, "events"):
            X = rng.normal(size=(400, 2))
            z = rng.random(400) < expit(slope * X[:, 0] - 1.58)
            y = rng.random(400) < base * np.exp(slope * X[:, 0])
            fit = BRSDR(seed=replicate).fit(X, y, z)
            covered = [_covers(fit.effect(each), truth) for each, truth in truths.items()]
            rows.append([y[z].sum(), *covered, np.ptp(fit.effect("mean1").interval())])
        columns = ["treated events", "risk covered", "difference covered", "ratio covered"]
        table[name, base] = dict(zip([*columns, "risk's length"], np.mean(rows, 0)))
        table[name, base]["replicates"] = len(rows)
    return pd.DataFrame(table).T.rename_axis(["design", "base risk"])


def winners(options: argparse.Namespace) -> pd.DataFrame:
    """No arm does anything, so a policy's true value is 0."""
    table = {}
    for arms in (2, 5):
        rows = []
        for replicate, rng in _generators(options, "winners"):
            X = rng.normal(size=(100 * arms, 2))
            z = rng.integers(arms, size=len(X))
            chosen = {"outcome_learners": [learners.GLM()], "propensity_learners": [learners.GLM()]}
            fit = BRSDR(**chosen, metric="standardized", chains=1, seed=replicate)
            value = fit.fit(X, rng.normal(size=len(X)), z).policy(depth=0).value
            best = max(fit.effect("mean", arm=arm).mean for arm in range(arms))
            rows.append([best, value.mean, value.sd, _covers(value, 0), value.mean**2])
        *means, square = np.mean(rows, 0)
        table[arms] = dict(zip(["best arm's mean", "value", "SD", "coverage"], means))
        table[arms] |= {"RMSE": square**0.5, "replicates": len(rows)}
    return pd.DataFrame(table).T.rename_axis("arms")


def _files(folder: Path) -> Iterator[tuple[str, tuple[Any, ...], dict[str, Any]]]:
    for name, count in benchmark_data.INSTANCES.items():
        for instance in range(count):
            yield name, benchmark_data.load(name, instance, 0, folder)[:3], {}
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
    """The warnings of repeated units, leaking covariates, other questions, text and few events."""
    study = prepare(*data, **options)
    events = Events.of(study.y, study.z, None).warnings(study.arms)
    signs = ("too narrow", "nearly", "panel", "censored", "bins of", "free text", "Few events")
    return [note for note in study.notes + events if any(sign in note for sign in signs)]


def warnings_(options: argparse.Namespace) -> pd.DataFrame:
    found = [
        (family, _warned(families.draw(family, 1000, options.seed, replicate)[:3], {}))
        for family in families.FAMILIES
        for replicate, _ in _generators(options, "warnings")
    ]
    if options.data is None:
        raise SystemExit("The public data are read from files: pass --data FOLDER.")
    files = [(name, _warned(data, reading)) for name, data, reading in _files(options.data)]
    for name, notes in found + files:
        for note in notes:
            print(f"{name}: {note}")
    table = {
        kind: {"data sets": len(each), "with a warning": sum(bool(notes) for _, notes in each)}
        for kind, each in (("the families at 1,000 rows", found), ("public files", files))
    }
    return pd.DataFrame(table).T.rename_axis("data")


SECTIONS = {
    each.__name__.rstrip("_"): each for each in (wide, optimism, events, winners, warnings_)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--data", type=Path, help="the folder of the public data")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--replicates", type=int, help="for a trial, which is not published")
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    for name in options.sections:
        table = SECTIONS[name](options)
        if options.seed == SEED and options.replicates is None:
            pages.publish(f"ordinary_{name}", table, "accuracy.md", table)
        print(table.to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
