"""Benchmarks that others made, read from a folder. Each sample has its rows' own mean effects."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

from torch_brs import Sample

#: Of ACIC 2017's strongly confounded settings 18, 20, 22 and 24, the effect's size and the noise's.
SETTINGS = (1 / 3, 0.25), (1 / 3, 1.25), (2, 0.25), (2, 1.25)
#: The effect on the treated in LaLonde's experiment.
BENCHMARK = 1794.0


def _sample(X: pd.DataFrame, y: pd.Series, z: pd.Series, effects: pd.Series, unit: float) -> Sample:
    y, effects = (each.to_numpy() / unit for each in (y, effects))
    return Sample(X, y, np.asarray(z, int), effects.mean(), extras={"effects": effects})


def ihdp(folder: Path, n: int, rng: Generator, replicate: int) -> Sample:
    table = pd.read_csv(folder / f"ihdp/ihdp_{replicate + 1}.csv.gz")
    return _sample(table.filter(regex="^x"), table.y, table.z, table.mu1 - table.mu0, 1.0)


def acic_2016(folder: Path, n: int, rng: Generator, replicate: int) -> Sample:
    """In SDs of the outcome."""
    table = pd.read_csv(folder / f"acic/zymu_{replicate + 1}.csv.gz")
    y = table.y1.where(table.z == 1, table.y0)
    X = pd.read_csv(folder / "acic/x.csv.gz")
    return _sample(X, y, table.z, table.mu1 - table.mu0, y.std())


def acic_2017(folder: Path, n: int, rng: Generator, replicate: int) -> Sample:
    """The settings take turns. It is in SDs of the noise."""
    size, noise = SETTINGS[replicate % len(SETTINGS)]
    truth = pd.read_csv(folder / "acic2017/truth.csv.gz")
    effects = size * truth.effect
    z = rng.random(len(truth)) < truth.propensity
    sd = noise * np.std(truth.mu0 + truth.propensity * effects)
    y = truth.mu0 + z * effects + sd * rng.standard_normal(len(truth))
    return _sample(pd.read_csv(folder / "acic2017/x.csv.gz"), y, z, effects, sd)


def lalonde(path: Path, n: int, rng: Generator, replicate: int) -> Sample:
    """Every replicate is the same file, and only the methods' seeds differ."""
    table = pd.read_csv(path)
    X = table[["age", "education", "black", "hispanic", "married", "nodegree", "re74", "re75"]]
    return Sample(X, table.re78.to_numpy(), table.treat.to_numpy(), BENCHMARK)
