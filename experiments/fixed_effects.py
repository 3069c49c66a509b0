"""A group that confounds, given both as a covariate and as the clusters."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pages
from study import Options, Table
from torch_brs import BRSDose, Sample

#: The method was developed on seeds below 10.
SEED = 2050
#: How many groups there are, and how many rows each has.
SHAPES = (60, 25), (400, 5)


def grouped(n: int, rng: np.random.Generator, size: int, is_dose: bool) -> Sample:
    """A group's level raises a covariate, the treatment and the outcome. Its effects vary too."""
    group = np.arange(n) // size
    level, own_effect = rng.standard_normal((2, n // size))[:, group]
    x = 0.5 * level + rng.standard_normal(n)
    index = 0.8 * level + 0.4 * x
    z = index + rng.standard_normal(n) if is_dose else rng.logistic(size=n) < index
    y = 2 * level + x + (1 + 0.2 * own_effect) * z + rng.standard_normal(n)
    X = pd.DataFrame({"x": x, "group": pd.Categorical(group)})
    return Sample(X, y, z, {"slope" if is_dose else "ate": 1.0}, clusters=group)


def within(X: Any, y: Any, z: Any, clusters: Any) -> dict[str, float]:
    """Least squares with the groups' means taken off, and clustered errors."""
    import statsmodels.api as sm

    rows = pd.DataFrame({"y": y, "z": z, "x": X.x}).astype(float)
    rows -= rows.groupby(clusters).transform("mean")
    fit = sm.OLS(rows.y, rows[["z", "x"]]).fit(cov_type="cluster", cov_kwds={"groups": clusters})
    return {"estimate": fit.params["z"], "se": fit.bse["z"]}


def study(options: Options) -> Iterator[Table]:
    tables = {}
    for kind, method in (("treatment", "brs"), ("dose", BRSDose())):
        for groups, size in SHAPES:
            design = partial(grouped, size=size, is_dose=kind == "dose")
            name = f"{groups} of {size}"
            methods = {"torch-brs": method, "least squares": within}
            runs = options.run(f"{kind} {name}", design, methods, 200, groups * size, SEED)
            table = runs.summary().groupby("method", sort=False).first()
            sd = np.sqrt(table.rmse**2 - table.bias**2)
            tables[kind, name] = pages.brief(table).assign(**{"bias / sd": table.bias / sd})
    yield Table("fixed_effects", pd.concat(tables, names=["question", "groups"]).round(2))


STUDIES = {"fixed-effects": study}
