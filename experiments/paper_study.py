"""The paper's simulation studies, beside its printed figures. They take a few core-hours."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from study import Found, Options, Run, coverage, rmse

#: By table: its designs, their sizes and replicates, and the measures that it shows.
STUDIES = {
    "sim1": (["sim1"], (200, 1000, 2000), 500, ("rmse", "coverage")),
    "sim2": (["sim2", "sim2-omit"], (1000,), 100, ("rmse", "coverage")),
    "sim3": ([f"sim3-s{k}" for k in range(1, 5)], (200, 2000), 500, ("coverage",)),
    "sim4": (["sim4", "sim4-omit", "sim4-q100"], (200, 2000), 100, ("coverage",)),
}
MEASURES = {"rmse": (rmse, "{:.2f}"), "coverage": (coverage, "{:.0%}")}


def runs(options: Options) -> dict[str, Run]:
    return {
        f"{design} {n}": Run(design, None, replicates, n)
        for designs, sizes, replicates, _ in STUDIES.values()
        for design in designs
        for n in sizes
    }


def _row(rows: pd.DataFrame, design: str, n: int, name: str) -> dict[str, str]:
    printed = pd.read_csv(Path(__file__).parent / "kept" / "printed.csv", index_col=[0, 1, 2])[name]
    measure, form = MEASURES[name]
    cells = {}
    for method, own in rows.groupby("method", sort=False):
        theirs = printed.get((design, n, method))
        beside = f" ({form.format(theirs)})" if pd.notna(theirs) else ""
        cells[method.upper().removesuffix("-PAPER")] = form.format(measure(own)) + beside
    return cells


def tables(found: Found) -> Iterator[tuple[str, pd.DataFrame]]:
    for name, (designs, sizes, _, measures) in STUDIES.items():
        keys = pd.MultiIndex.from_product(
            [designs, sizes, measures], names=["design", "n", "measure"]
        )
        yield name, pd.DataFrame([_row(found[f"{k[0]} {k[1]}"], *k) for k in keys], keys)
