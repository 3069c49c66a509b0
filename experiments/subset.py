"""The default on large data, whose syntheses see a subset, against the same fit on all the rows.

python experiments/subset.py       # resumes where it stopped
"""

import argparse
import json
import time
import warnings
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch

import pages
from torch_brs import BRSWarning
from torch_brs._support.atomic import write_atomically
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.fitting import drawing, pipeline
from torch_brs.fitting.recipe import recipe_for
from torch_brs.simulation import designs

RUNS = Path(__file__).parent / "runs" / "subset"
SEED = 2026
ROWS = 30_000
REPLICATES = 5
DESIGNS = ("sim1", "sim2", "sim4")


def run(design: str, replicate: int, seed: int) -> dict[str, float]:
    """Both fits share their learners, so that they differ in the short cut alone."""
    stream = Stream(seed).child(replicate)
    sample = getattr(designs, design)(ROWS, stream.child("data").generator())
    study = prepare(*sample[:3])
    batch = stack([study], [stream], torch.device("cpu"))
    recipe = recipe_for({}, study)
    learned = pipeline.learn(batch, recipe, [])
    row = {}
    for name, variant in (("subset", recipe), ("full", replace(recipe, subset=None))):
        began = time.process_time()
        draws = drawing.draw_effects(batch, variant, learned).draws().diff()
        row[f"{name} seconds"] = time.process_time() - began
        row[f"{name} error"] = float(draws.mean()) - sample.truth
        row[f"{name} sd"] = float(draws.std())
    return row


def summarise(rows: pd.DataFrame) -> dict[str, object]:
    shift = (rows["subset error"] - rows["full error"]) / rows["full sd"]
    width = rows["subset sd"] / rows["full sd"]
    return {
        "replicates": len(rows),
        "shift / sd": f"{shift.mean():+.2f} ± {shift.sem():.2f}",
        "sd / full sd": f"{width.mean():.2f} ± {width.sem():.2f}",
        "rmse": (rows["subset error"] ** 2).mean() ** 0.5,
        "full rmse": (rows["full error"] ** 2).mean() ** 0.5,
        "time / full time": rows["subset seconds"].sum() / rows["full seconds"].sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=SEED, help="choose another to tune on")
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    RUNS.mkdir(parents=True, exist_ok=True)
    summaries = {}
    for design in DESIGNS:
        paths = [RUNS / f"{design}_{options.seed}_{k}.json" for k in range(options.replicates)]
        for replicate, path in enumerate(paths):
            if not path.exists():
                write_atomically(path, json.dumps(run(design, replicate, options.seed)).encode())
        summaries[design] = summarise(pd.DataFrame([json.loads(p.read_text()) for p in paths]))
    table = pd.DataFrame.from_dict(summaries, "index").rename_axis("design")
    print(table.to_string())
    if (options.seed, options.replicates) == (SEED, REPLICATES):
        pages.publish("subset", table, "accuracy.md", table)


if __name__ == "__main__":
    main()
