"""Thin overlap in LaLonde's observational files and in ACIC 2017, and clusters treated whole."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import benchmark_data
import pages
from people import confounded, waves
from study import Options, Table
from torch_brs import BRSDR, Sample

#: The method was developed on seed 1, and on the fits' seeds below 10.
SEED, FIRST_OF_A_FIT = 2072, 200
#: The effect on the treated in LaLonde's experiment.
BENCHMARK = 1794
CONTROLS = {"PSID": "dw_treated_psid.csv", "CPS": "dw_treated_cps.csv.gz"}
#: By ACIC's number for a setting, the effect's size and the noise's.
SETTINGS = {18: (1 / 3, 0.25), 20: (1 / 3, 1.25), 22: (2, 0.25), 24: (2, 1.25)}
OF_A_SEED = "estimate", "sd", "holds 1,794"
OF_ACIC = "ATE error", "ATE covered", "ATT error", "ATT covered"


def _lalonde(path: Path, n: int, rng: Any, replicate: int) -> tuple[Any, ...]:
    table = pd.read_csv(path)
    return table[benchmark_data.REAL["lalonde"][3].split()], table.re78, table.treat


def _on_the_treated(data: tuple[Any, ...], replicate: int) -> dict[str, float]:
    effect = BRSDR(seed=FIRST_OF_A_FIT + replicate).fit(*data).effect("att")
    lower, upper = effect.interval()
    return dict(zip(OF_A_SEED, (effect.mean, effect.sd, lower <= BENCHMARK <= upper)))


def lalonde(options: Options) -> Iterator[Table]:
    found = {}
    for name, file in CONTROLS.items():
        draw = partial(_lalonde, options.data / "lalonde" / file)
        rows = options.measure(name, draw, {"brs": _on_the_treated}, OF_A_SEED, 10, batch_size=1)
        found[name] = rows.mean().to_dict() | {"spread / sd": rows.estimate.std() / rows.sd.mean()}
    table = pd.DataFrame(found).T.rename_axis("controls")
    yield Table("thin_lalonde", table, partial(pages.percent, ["holds 1,794"]))


def _acic(folder: Path, setting: int, n: int, rng: Any, replicate: int) -> tuple[Any, ...]:
    size, noise = SETTINGS[setting]
    truth = pd.read_csv(folder / "truth.csv.gz")
    effect = size * truth.effect
    z = rng.random(len(truth)) < truth.propensity
    sd = noise * np.std(truth.mu0 + truth.propensity * effect)
    y = truth.mu0 + z * effect + sd * rng.standard_normal(len(truth))
    return pd.read_csv(folder / "x.csv.gz"), y, z, effect


def _both_effects(data: tuple[Any, ...], replicate: int) -> dict[str, float]:
    X, y, z, effects = data
    fit = BRSDR(seed=FIRST_OF_A_FIT + replicate).fit(X, y, z)
    found = []
    for effect, truth in (
        (fit.effect(), effects.mean()),
        (fit.effect("att", target="sample"), effects[z].mean()),
    ):
        lower, upper = effect.interval()
        found += [effect.mean - truth, lower <= truth <= upper]
    return dict(zip(OF_ACIC, found))


def acic_2017(options: Options) -> Iterator[Table]:
    found = {}
    for setting in SETTINGS:
        draw = partial(_acic, options.data / "acic2017", setting)
        name, methods = f"ACIC 2017 {setting}", {"brs": _both_effects}
        rows = options.measure(name, draw, methods, OF_ACIC, 40, seed=SEED + setting, batch_size=1)
        found[setting] = {"replicates": len(rows)}
        for estimand in ("ATE", "ATT"):
            found[setting][f"{estimand}'s RMSE"] = np.sqrt(np.mean(rows[f"{estimand} error"] ** 2))
            found[setting][f"{estimand} covered"] = rows[f"{estimand} covered"].mean()
    table = pd.DataFrame(found).T.rename_axis("setting")
    yield Table("thin_acic", table, partial(pages.percent, ["ATE covered", "ATT covered"]))


def _treated_whole(n: int, rng: np.random.Generator) -> Sample:
    """Forty clusters of log-normal sizes. Two covariates are theirs, and three their rows'."""
    size = rng.lognormal(0, 0.7, 40)
    cluster = np.append(np.arange(40), rng.choice(40, n - 40, p=size / size.sum()))
    theirs, x = rng.standard_normal((40, 2)), rng.standard_normal((n, 3))
    z = (rng.logistic(size=40) < 0.6 * theirs[:, 0])[cluster]
    outcome = confounded(np.column_stack([x, waves(x, 2, 1.0, rng)]), rng)[0]
    shared = (theirs @ [0.7, 0.4] + 0.5 * rng.standard_normal(40))[cluster]
    y = outcome + shared + z + rng.standard_normal(n)
    return Sample(np.column_stack([theirs[cluster], x]), y, z, 1.0, clusters=cluster)


def whole_clusters(options: Options) -> Iterator[Table]:
    runs = options.run("whole clusters", _treated_whole, ["brs"], 200, seed=SEED)
    yield Table("whole_clusters", pages.brief(runs.summary().groupby("method").first()).round(2))


STUDIES = {"lalonde": lalonde, "acic-2017": acic_2017, "whole-clusters": whole_clusters}
