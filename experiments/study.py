"""What the studies share: their runs of ``simulate``, and the measures of their estimates."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs import Sample

#: No method was developed on it. After a change that its results have prompted, take a new one.
SEED = 2090
OURS = "torch-brs"
#: By the name of a run, its estimates.
Found = Mapping[str, pd.DataFrame]


class Options(NamedTuple):
    data: Path | None
    replicates: int | None
    seed: int
    device: str


class Run(NamedTuple):
    design: Any
    methods: Any
    replicates: int
    rows: int = 1000


def answered(
    design: Callable[..., Any], names: Iterable[str], n: int, rng: Any, replicate: int
) -> Sample:
    """That design, for methods that answer under these names, and not under an estimand's."""
    sample = design(n, rng, replicate)
    extras = {"effects": None, "number": replicate} | dict(sample.extras or {})
    return Sample(*list(sample)[:3], dict.fromkeys(names, sample.truth), extras=extras)


def by_answer(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Of an ``answered`` design: each name's rows, by replicate."""
    return {str(name): own.set_index("replicate") for name, own in rows.groupby("estimand")}


def seed_of(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def squared_error(rows: pd.DataFrame) -> pd.Series:
    return (rows.estimate - rows.truth) ** 2


def rmse(rows: pd.DataFrame) -> float:
    return squared_error(rows).mean() ** 0.5


def coverage(rows: pd.DataFrame) -> float:
    return rows.truth.between(rows.lower, rows.upper).where(rows.lower.notna()).mean()


class Ratio(NamedTuple):
    """Of two root mean squares, with the Monte Carlo error of its logarithm by the delta method."""

    value: float
    error: float

    @classmethod
    def paired(cls, ours: pd.Series, theirs: pd.Series) -> "Ratio":
        """From squared errors, on the replicates that both have."""
        ours, theirs = ours.align(theirs, join="inner")
        influence = ours / ours.mean() - theirs / theirs.mean()
        return cls((ours.mean() / theirs.mean()) ** 0.5, influence.sem() / 2)

    @classmethod
    def unpaired(cls, ours: pd.Series, mse: float, its_error: float) -> "Ratio":
        error = np.hypot(ours.sem() / ours.mean(), its_error / mse) / 2
        return cls((ours.mean() / mse) ** 0.5, error)

    @classmethod
    def geometric_mean(cls, ratios: Iterable["Ratio"]) -> "Ratio":
        values, errors = np.array(list(ratios)).T
        return cls(np.exp(np.log(values).mean()), np.linalg.norm(errors) / len(errors))

    def __str__(self) -> str:
        return f"{self.value:.2f} ± {self.value * self.error:.2f}"
