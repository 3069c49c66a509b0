"""The quick preset on the families of designs, beside the peer that its time is compared with."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import families
import pages
import peers
from study import Options, Table
from torch_brs import Sample

#: The preset was developed on seed 1.
SEED = 2073
#: The peer runs the first of the same data sets.
REPLICATES, PEERS_REPLICATES = 60, 20


def _design(family: str, seed: int, n: int, rng: Any, replicate: int) -> Sample:
    data = families.draw(family, n, seed, replicate)
    return Sample(*data[:3], data.ate)


def _rmse(rows: pd.DataFrame) -> pd.Series:
    return np.sqrt(((rows.estimate - rows.truth) ** 2).groupby(rows.design, sort=False).mean())


def quick(options: Options) -> Iterator[Table]:
    seed = SEED if options.seed is None else options.seed
    designs = {family: partial(_design, family, seed) for family in families.FAMILIES}
    peer = {"DoubleML": partial(peers.doubleml_with_lightgbm, threads=1)}
    ours = options.run("quick", designs, ["brs-quick"], REPLICATES, [1000], SEED).estimates
    theirs = options.run("quick's peer", designs, peer, PEERS_REPLICATES, [1000], SEED).estimates
    is_covered = ours.truth.between(ours.lower, ours.upper)
    table = pd.DataFrame(
        {
            "rmse": _rmse(ours),
            "over DoubleML's": _rmse(ours[ours.replicate.isin(theirs.replicate)]) / _rmse(theirs),
            "coverage": is_covered.groupby(ours.design, sort=False).mean(),
        }
    )
    table.loc["all"] = np.nan, np.exp(np.log(table["over DoubleML's"]).mean()), is_covered.mean()
    yield Table("quick", table.rename_axis("family"), partial(pages.percent, ["coverage"]))


STUDIES = {"quick": quick}
