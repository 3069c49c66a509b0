"""The default against its peers on the families of designs, at 1,000 and 10,000 rows.

    python experiments/shared_bias.py               # the default; resumes where it stopped
    python experiments/shared_bias.py --report      # only rewrite the tables

The peers' estimates are stored. --methods makes them anew.
"""

import argparse
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import families
import pages
import peers
import shared_bias_tables as tables
import torch_brs

RUNS = Path(__file__).parent / "runs" / "shared_bias"
PEERS = pages.RESULTS / "families_peers.csv"
#: The default was developed on seed 1, and on the first 100 replicates of this seed at 1,000 rows.
SEED = 2026
#: By method and number of rows. The slow methods have few, which the default runs too.
REPLICATES: dict[str, dict[int, Sequence[int]]] = {
    "brs": {1000: [*tables.FRESH, *range(25)], 10_000: range(50)},
    "DoubleML": {1000: range(100), 10_000: range(50)},
    "BART": {1000: range(25)},
}
#: Simulation 1 also runs at this size, with the default alone.
MIDDLE = {"rows": 2000, "replicates": 100}
COLUMNS = ("method", "truth", "estimate", "lower", "upper", "sd")


def _plain_aipw(fit: Any, nuisance: Any) -> list[float]:
    """AIPW with one of a fit's sets of nuisances, and nothing else."""
    record = fit._record
    control, treated = nuisance.outcome[0, :, 0].numpy()
    chance = nuisance.propensity[0, 1, 0].numpy().clip(record.clip, 1 - record.clip)
    found = peers.wald_aipw(control, treated, chance, record.y, record.z)
    return [record.scale * float(each) for each in found]


def _row(method: str, truth: float, effect: Any) -> tuple:
    return method, float(truth), effect.mean, *effect.interval(), effect.sd


def _fit(method: str, data: families.Draw, replicate: int) -> list[tuple]:
    """Rows of ``COLUMNS``."""
    if method in ("DoubleML", "BART"):
        peer = peers.tuned_doubleml if method == "DoubleML" else peers.bart
        return [(method, data.ate, *peer(*data[:3]))]
    fit = torch_brs.BRSDR(seed=replicate).fit(*data[:3])
    on_treated = data.effects[data.treatment == 1].mean()
    return [
        _row(method, data.ate, fit.effect()),
        _row("sample ATE", data.effects.mean(), fit.effect("ate", target="sample")),
        _row("sample ATT", on_treated, fit.effect("att", target="sample")),
        ("stack", data.ate, *_plain_aipw(fit, fit._record.held_out)),
        ("synthesis alone", data.ate, *_plain_aipw(fit, fit._record.means)),
    ]


def _path(method: str, family: str, rows: int, replicate: int) -> Path:
    return RUNS / f"{method}_{family}_{rows}_{replicate}.json"


def run(method: str, family: str, rows: int, replicate: int) -> None:
    path = _path(method, family, rows, replicate)
    if path.exists():
        return
    found = _fit(method, families.draw(family, rows, SEED, replicate), replicate)
    which = {"family": family, "rows": rows, "replicate": replicate}
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps([which | dict(zip(COLUMNS, row)) for row in found]))
    unfinished.replace(path)


def fits() -> Iterator[tuple[str, str, int, int]]:
    for method, sizes in REPLICATES.items():
        for rows, replicates in sizes.items():
            for replicate, family in product(replicates, families.FAMILIES):
                yield method, family, rows, replicate
    for replicate in range(MIDDLE["replicates"]):
        yield "brs", "Simulation 1", MIDDLE["rows"], replicate


def _finished() -> pd.DataFrame:
    """The rows of each method and size that has run in full. A peer's may be the stored ones."""
    planned: dict[tuple[str, int], list[Path]] = defaultdict(list)
    for method, family, rows, replicate in fits():
        planned[method, rows].append(_path(method, family, rows, replicate))
    stored = pd.read_csv(PEERS, dtype={"method": str}) if PEERS.exists() else None
    parts = []
    for (method, rows), paths in planned.items():
        if all(path.exists() for path in paths):
            parts.append(pd.DataFrame([row for p in paths for row in json.loads(p.read_text())]))
        elif stored is not None:
            parts.append(stored[(stored.method == method) & (stored.rows == rows)])
    return pd.concat(parts)


def report() -> None:
    rows = _finished()
    of_peers = rows[rows.method.isin(REPLICATES) & (rows.method != "brs")]
    of_peers.drop(columns="sd", errors="ignore").to_csv(PEERS, index=False, float_format="%.5g")
    rows = rows[rows.rows.isin(rows.rows[rows.method == "brs"])]
    if rows.empty:
        raise SystemExit("The default has not yet run in full at any size.")
    intervals = tables.intervals(rows)
    ratios = tables.ratios(rows)
    pages.publish("families_intervals", intervals, "accuracy.md", tables.show_intervals(intervals))
    pages.publish("families_ratios", ratios, "accuracy.md", ratios.round(2))
    for table in (intervals, ratios):
        print(table.round(3).to_string(), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", choices=REPLICATES, default=["brs"])
    parser.add_argument("--only", nargs="+", choices=families.FAMILIES, default=families.FAMILIES)
    parser.add_argument("--rows", nargs="+", type=int, default=[1000, 2000, 10_000])
    parser.add_argument("--report", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    RUNS.mkdir(parents=True, exist_ok=True)
    for method, family, rows, replicate in [] if options.report else fits():
        if method in options.methods and family in options.only and rows in options.rows:
            run(method, family, rows, replicate)
    report()


if __name__ == "__main__":
    main()
