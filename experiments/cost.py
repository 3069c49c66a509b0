"""What the default costs, beside DoubleML with LightGBM. Run it on an idle machine.

    python experiments/cost.py [--device cuda] [--sections study size ...] [--against FOLDER]

Every ratio is between timings of one run, on the same threads. Only ``cold`` includes compiling.
FOLDER is a checkout of an earlier release, which ``cold`` times too.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import pages
import peers
import speed
from torch_brs import BRSDR, BRSWarning, simulate
from torch_brs._support import progress
from torch_brs._support.threads import all_threads
from torch_brs.simulation import designs

ROOT = Path(__file__).parents[1]
COVARIATES = 10
ROUNDS = 2


def _sample(n: int, seed: int = 0) -> tuple:
    return designs.sim2(n, np.random.default_rng(seed), q=COVARIATES)[:3]


def _warm_up(device: str) -> None:
    BRSDR(device=device, subset=100).fit(*_sample(200))
    peers.doubleml_with_lightgbm(*_sample(200), threads=1)


def study(options: argparse.Namespace) -> pd.DataFrame:
    """Processor seconds a replicate at n = 1,000, on one thread."""
    _warm_up(options.device)
    rows = {}
    for name, design in (("sim1", designs.sim1), ("sim2", partial(designs.sim2, q=COVARIATES))):
        peer = {"peer": partial(peers.doubleml_with_lightgbm, threads=1)}
        with all_threads(1):
            ours = simulate(design, 1000, 8, ["brs"], device=options.device).seconds / 8
            theirs = simulate(design, 1000, 8, peer).seconds / 8
        rows[name] = {"default": ours, "DoubleML": theirs, "ratio": ours / theirs}
    return pd.DataFrame(rows).T.rename_axis("design")


def size(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds for one fit on all threads, and its peak memory in a process of its own."""
    _warm_up(options.device)
    rows = {}
    for n in (10_000, 100_000, 1_000_000):
        ours = speed.apart([{"n": n, "covariates": COVARIATES}], options.device).iloc[0]
        peer = partial(peers.doubleml_with_lightgbm, *_sample(n), threads=torch.get_num_threads())
        theirs = speed.seconds(peer)
        rows[f"{n:,}"] = {
            "default": ours.seconds,
            "DoubleML": theirs,
            "ratio": ours.seconds / theirs,
            "peak_gb": ours.peak_gb,
        }
        print(n, rows[f"{n:,}"], file=sys.stderr, flush=True)
    return pd.DataFrame(rows).T.rename_axis("rows")


def threads(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds a replicate in a study of Simulation 1: the best of two rounds that take turns."""
    _warm_up("cpu")
    rows = {}
    for n, replicates in ((200, 32), (1000, 16)):
        best = {1: np.inf, 2: np.inf}
        for count in ROUNDS * [1, 2]:
            with all_threads(count):
                taken = speed.seconds(
                    partial(simulate, "sim1", n, replicates, ["brs"], device="cpu")
                )
            best[count] = min(best[count], taken / replicates)
        rows[n] = {"one thread": best[1], "two threads": best[2], "ratio": best[1] / best[2]}
    return pd.DataFrame(rows).T.rename_axis("rows")


def stages(options: argparse.Namespace) -> pd.DataFrame:
    """Each stage's percentage of one fit, on one thread."""
    _warm_up(options.device)
    spent: dict[str, Counter[str]] = {}

    @contextmanager
    def timed(share: float, name: str | None = None) -> Iterator[None]:
        began = time.perf_counter()
        yield
        if name:
            if options.device.startswith("cuda"):
                torch.cuda.synchronize(options.device)
            stage = re.sub(r"^Fitting the \w+ learner |'s \w+$", "", name)
            list(spent.values())[-1][stage] += time.perf_counter() - began

    for n in (1000, 10_000, 100_000):
        spent[f"{n:,} rows"] = Counter()
        with all_threads(1), patch.object(progress, "stage", timed):
            BRSDR(seed=0, device=options.device).fit(*_sample(n))
    table = pd.DataFrame(spent, index=list(spent["100,000 rows"]))
    shares = (100 * table / table.sum()).round()
    shares.loc["Seconds in all"] = table.sum()
    return shares.rename_axis("stage")


def cold(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds for the README's example in a new process, with an empty cache and then again."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    rows = {}
    for folder in filter(None, (ROOT, options.against)):
        release = re.findall(r'^version = "(.*)"', (folder / "pyproject.toml").read_text(), re.M)[0]
        with tempfile.TemporaryDirectory() as cache:
            paths = os.pathsep.join([str(folder), str(folder / "kernels")])
            variables = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": paths}
            command = [sys.executable, "-P", "-c", example]
            run = partial(subprocess.run, command, env=variables, check=True, capture_output=True)
            rows[release] = {"empty cache": speed.seconds(run), "again": speed.seconds(run)}
    return pd.DataFrame(rows).T.rename_axis("release")


SECTIONS = {section.__name__: section for section in (study, size, threads, stages, cold)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--against", type=lambda text: Path(text).resolve())
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    for name in options.sections:
        table = SECTIONS[name](options)
        pages.publish(f"cost_{name}_{options.device.split(':')[0]}", table, "performance.md", table)
        print(SECTIONS[name].__doc__, table.round(2).to_string(), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
