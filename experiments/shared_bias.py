"""The default against its peers on the families of designs, at 1,000 and 10,000 rows.

    python experiments/shared_bias.py               # everything; resumes where it stopped
    python experiments/shared_bias.py --report      # only rewrite the tables

For release 0.1.0's rows, run it with --methods 0.1.0 where that release is installed.
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import families
import peers
import torch_brs

RUNS = Path(__file__).parent / "runs" / "shared_bias"
#: The default was developed on seed 1.
SEED = 2026
#: By method and number of rows. The slow methods run the first replicates of the same data.
REPLICATES = {
    "brs": {1000: 100, 10_000: 50},
    "DoubleML": {1000: 100, 10_000: 50},
    "BART": {1000: 25},
    "0.1.0": {1000: 25, 10_000: 5},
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
    if (method == "0.1.0") != (torch_brs.__version__ == "0.1.0"):
        raise SystemExit(f"{method} cannot run, as release {torch_brs.__version__} is installed.")
    fit = torch_brs.BRSDR(seed=replicate).fit(*data[:3])
    rows = [_row(method, data.ate, fit.effect())]
    if method == "brs":
        on_treated = data.effects[data.treatment == 1].mean()
        rows += [
            _row("sample ATE", data.effects.mean(), fit.effect("ate", target="sample")),
            _row("sample ATT", on_treated, fit.effect("att", target="sample")),
            ("stack", data.ate, *_plain_aipw(fit, fit._record.held_out)),
            ("synthesis alone", data.ate, *_plain_aipw(fit, fit._record.means)),
        ]
    return rows


def run(method: str, family: str, rows: int, replicate: int) -> None:
    path = RUNS / f"{method}_{family}_{rows}_{replicate}.json"
    if path.exists():
        return
    found = _fit(method, families.draw(family, rows, SEED, replicate), replicate)
    which = {"family": family, "rows": rows, "replicate": replicate}
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps([which | dict(zip(COLUMNS, row)) for row in found]))
    unfinished.replace(path)


def fits() -> Iterator[tuple[str, str, int, int]]:
    for method, sizes in REPLICATES.items():
        for rows, count in sizes.items():
            for replicate, family in product(range(count), families.FAMILIES):
                yield method, family, rows, replicate
    for replicate in range(MIDDLE["replicates"]):
        yield "brs", "Simulation 1", MIDDLE["rows"], replicate


def report() -> None:
    pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", choices=REPLICATES, default=list(REPLICATES)[:3])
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
