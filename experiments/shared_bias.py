"""The default against its peers on the families of designs, at 1,000 and 10,000 rows.

    python experiments/shared_bias.py               # everything; resumes where it stopped
    python experiments/shared_bias.py --report      # only rewrite the tables

For release 0.1.0's rows, run it with --methods 0.1.0 where that release is installed.
"""

import argparse
import json
import warnings
from pathlib import Path

import families
import peers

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
COLUMNS = ("method", "truth", "estimate", "lower", "upper", "sd")


def _fit(method: str, data: families.Draw, replicate: int) -> list[tuple]:
    """Rows of ``COLUMNS``."""
    if method in ("DoubleML", "BART"):
        peer = peers.tuned_doubleml if method == "DoubleML" else peers.bart
        return [(method, data.ate, *peer(*data[:3]))]
    import torch_brs

    if (method == "0.1.0") != (torch_brs.__version__ == "0.1.0"):
        raise SystemExit(f"{method} cannot run, as release {torch_brs.__version__} is installed.")
    fit = torch_brs.BRSDR(seed=replicate).fit(*data[:3])
    effect = fit.effect()
    return [(method, data.ate, effect.mean, *effect.interval(), effect.sd)]


def run(method: str, family: str, rows: int, replicate: int) -> None:
    path = RUNS / f"{method}_{family}_{rows}_{replicate}.json"
    if path.exists():
        return
    found = _fit(method, families.draw(family, rows, SEED, replicate), replicate)
    which = {"family": family, "rows": rows, "replicate": replicate}
    unfinished = path.with_suffix(".part")
    unfinished.write_text(json.dumps([which | dict(zip(COLUMNS, row)) for row in found]))
    unfinished.replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", choices=REPLICATES, default=list(REPLICATES)[:3])
    parser.add_argument("--only", nargs="+", choices=families.FAMILIES, default=families.FAMILIES)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    RUNS.mkdir(parents=True, exist_ok=True)
    for method in options.methods:
        for rows, count in REPLICATES[method].items():
            for replicate in range(count):
                for family in options.only:
                    run(method, family, rows, replicate)


if __name__ == "__main__":
    main()
