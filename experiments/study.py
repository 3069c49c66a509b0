"""What the studies share: their options, their calls of ``simulate``, and their tables."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs import Sample, simulate
from torch_brs.simulation.runs import Runs

FOLDERS = Path(__file__).parent / "runs"
#: The methods were developed on seeds below 10.
SEED = 2026
#: Quick settings, for a study that is not about the learners.
LIGHT = {"metric": "standardized", "chains": 1, "warmup": 100, "draws": 400}


class Table(NamedTuple):
    name: str
    frame: pd.DataFrame
    show: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy
    page: str = "accuracy.md"
    partial: bool = False  #: whether the published rows that it lacks stay


class Options(NamedTuple):
    """Those of the command."""

    data: Path | None
    replicates: int | None
    seed: int | None
    workers: int | None
    device: str

    @property
    def is_trial(self) -> bool:
        return self.replicates is not None or self.seed is not None

    def run(
        self,
        name: str,
        design: Any,
        methods: Any,
        replicates: int,
        n: Any = 1000,
        seed: int = SEED,
        **settings: Any,
    ) -> Runs:
        seed = seed if self.seed is None else self.seed
        where = {"out": FOLDERS / f"{name} {seed}", "workers": self.workers, "device": self.device}
        count = min(replicates, self.replicates or replicates)
        runs = simulate(design, n, count, methods, seed, progress=True, **where, **settings)
        errors = runs.estimates.error.dropna()
        if len(errors):
            raise SystemExit(f"{len(errors)} estimates of {name} failed: {errors.iloc[0]}")
        return runs

    def measure(
        self,
        name: str,
        draw: Callable[..., Any],
        methods: Mapping[str, Callable[[Any, int], Mapping[str, float]]],
        measures: Iterable[str],
        replicates: int,
        **settings: Any,
    ) -> pd.DataFrame:
        """For numbers that are no estimates: a column each, by method and replicate.

        ``draw`` takes (n, rng, replicate), and a method takes what it gave and the replicate.
        """
        design = partial(_with_measures, draw, tuple(measures))
        wrapped = {key: partial(_measuring, method) for key, method in methods.items()}
        rows = self.run(name, design, wrapped, replicates, **settings).estimates
        by = ["method", "replicate", "estimand"]
        return rows.groupby(by, sort=False).estimate.first().unstack(sort=False)[list(measures)]


def _with_measures(draw: Any, measures: tuple, n: int, rng: Any, replicate: int) -> Sample:
    data = draw(n, rng, replicate)
    extras = {"data": data, "number": replicate}
    return Sample(*list(data)[:3], dict.fromkeys(measures, 0), extras=extras)


def _measuring(method: Any, X: Any, y: Any, z: Any, data: Any, number: int) -> Mapping[str, float]:
    return {name: float(value) for name, value in method(data, number).items()}


def seed_of(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def variants(*studies: Runs) -> pd.DataFrame:
    """Their estimates. An answer under another name than "ate" counts as a method of that name."""
    rows = pd.concat([runs.estimates.assign(sd=runs.details.standard_error) for runs in studies])
    named = rows.pop("estimand").fillna("ate") if "estimand" in rows else "ate"
    rows["method"] = np.where(named == "ate", rows.method, named)
    return rows.dropna(subset="estimate")


def as_runs(rows: pd.DataFrame) -> Runs:
    return Runs(rows.to_dict("records"), list(rows.method.unique()), 0)


def holds(table: pd.DataFrame, truth: Any) -> pd.Series:
    return (table.lower <= truth) & (truth <= table.upper)
