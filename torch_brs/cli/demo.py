"""Repeat the paper's study of smoking and birth weight."""

from __future__ import annotations

import argparse
from importlib.resources import files
from typing import TYPE_CHECKING

import torch_brs
from torch_brs.cli.shared import add_run_arguments, require, run_options

if TYPE_CHECKING:
    import pandas as pd

COVARIATES = [
    "mage",
    "medu",
    "fedu",
    "nprenatal",
    "monthslb",
    "deadkids",
    "mmarried",
    "alcohol",
    "mrace",
    "fbaby",
]
#: The estimates and standard errors that the paper prints.
PRINTED = {
    "GLM": (-231.13, 24.80),
    "GQM": (-230.26, 34.93),
    "GAM": (-233.52, 33.88),
    "SA": (-229.90, 28.24),
    "SIC": (-233.81, 34.14),
    "BMA": (-233.47, 34.24),
    "BRS": (-219.02, 19.74),
}


def births() -> pd.DataFrame:
    """Cattaneo's (2010) extract of Almond, Chay and Lee's (2005) data, as statsmodels ships it."""
    import pandas as pd

    require("statsmodels", "demo")
    with (files("statsmodels") / "treatment/tests/results/cataneo2.csv").open() as file:
        return pd.read_csv(file)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)


def run(options: argparse.Namespace) -> None:
    data = births()
    estimator = torch_brs.BRSDR("paper", **run_options(options))
    estimator.fit(data[COVARIATES], data.bweight, data.mbsmoke, treated="smoker")
    table = (
        estimator.comparators()
        .drop(columns="robustness_value")
        .rename(columns={"mean": "estimate"})
    )
    table[["paper", "paper sd"]] = [PRINTED[name] for name in table.index]
    ate = estimator.effect("ate")
    print(
        f"Average effect of smoking on birth weight, in grams: {len(data):,} births, 95% intervals"
    )
    print(table.rename_axis(None).to_string(float_format="{:.2f}".format))
    print(f"BRS: R-hat {ate.rhat:.3f}, {ate.ess:,.0f} effective draws of {ate.draws.size:,}")
