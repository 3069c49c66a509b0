"""What the default costs, beside DoubleML with LightGBM. Run it on an idle machine.

    make bench
    python experiments/cost.py [--device cuda] [--sections study size ...] [--data FOLDER]

Every ratio is between timings of one run, on the same threads. Contenders take turns, and each
one's time is its median. Only ``cold`` includes compiling. FOLDER holds acic/.
"""

import argparse
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import benchmark_data
import curve_cost
import families
import network_cost
import pages
import peers
import serving_cost
import speed
from torch_brs import BRSDR, BRSWarning, batched, simulate
from torch_brs._support import progress
from torch_brs._support.threads import all_threads
from torch_brs.simulation import designs
from torch_brs.simulation.runs import Runs

ROOT = Path(__file__).parents[1]
COVARIATES = 10
ROUNDS = 3
#: In a study, so many data sets are timed in each round. The peer's time varies less between them.
REPLICATES, PEERS_REPLICATES = 8, 2
#: The families of up to so many covariates get a mean of their own.
FEW_COVARIATES = 20


def _sample(n: int, covariates: int = COVARIATES) -> tuple:
    return designs.sim2(n, np.random.default_rng(0), q=covariates)[:3]


def _family(name: str, n: int, replicate: int = 0) -> tuple:
    with patch.object(families, "REFERENCE", 1):
        return families.draw(name, n, 0, replicate)[:3]


def _sparse_codes(n: int) -> tuple:
    """Five numbers, and 300 yes/no columns that each hold for 0.2 to 4% of the rows."""
    rng = np.random.default_rng(0)
    codes = rng.random((n, 300)) < rng.uniform(0.002, 0.04, 300)
    score = codes @ (rng.standard_normal(300) * (rng.random(300) < 0.2))
    x = rng.standard_normal((n, 5))
    z = rng.logistic(size=n) < (score + x[:, 0]) / 2
    y = score + x[:, 0] + np.sin(x[:, 1]) + z + rng.standard_normal(n)
    return pd.DataFrame(np.column_stack([x, codes])).add_prefix("x"), y, z


def _warm_up(device: str) -> None:
    for rows, subset in ((200, None), (500, 200)):
        BRSDR(device=device, subset=subset).fit(*_sample(rows))
    peers.doubleml_with_lightgbm(*_sample(200), threads=1)


def _medians(contenders: dict[str, Callable[[], float]], rounds: int = ROUNDS) -> dict[str, float]:
    """Each contender returns its seconds. The ratio is the first's over the second's."""
    times = np.median([[run() for run in contenders.values()] for _ in range(rounds)], 0)
    return dict(zip(contenders, times)) | {"ratio": times[0] / times[1]}


def _replicate_seconds(data_sets: list[tuple], method: Any, device: str) -> float:
    def design(n: int, rng: Any, replicate: int) -> tuple:
        return *data_sets[replicate], 0.0

    runs = simulate(design, len(data_sets[0][1]), len(data_sets), method, device=device)
    if failures := runs.estimates.error.dropna().tolist():
        raise RuntimeError(failures[0])
    return runs.seconds / len(data_sets)


def study(options: argparse.Namespace) -> pd.DataFrame:
    """Processor seconds a replicate at n = 1,000, on one thread."""
    _warm_up(options.device)
    peer = {"peer": partial(peers.doubleml_with_lightgbm, threads=1)}
    rows, narrow = {}, []
    for name in families.FAMILIES:
        data_sets = [_family(name, 1000, k) for k in range(REPLICATES)]
        narrow += [name] * (data_sets[0][0].shape[1] <= FEW_COVARIATES)
        contenders = {
            "default": partial(_replicate_seconds, data_sets, ["brs"], options.device),
            "DoubleML": partial(_replicate_seconds, data_sets[:PEERS_REPLICATES], peer, "cpu"),
            "quick": partial(_replicate_seconds, data_sets, ["brs-quick"], options.device),
        }
        with all_threads(1):
            rows[name] = _medians(contenders)
    table = pd.DataFrame(rows).T.rename_axis("family")
    table["quick's ratio"] = table.quick / table.DoubleML
    logs = np.log(table)
    table.loc["geometric mean"] = np.exp(logs.mean())
    table.loc[f"of the {len(narrow)} with few covariates"] = np.exp(logs.loc[narrow].mean())
    return table


def _fit_seconds(data: tuple, device: str, threads: int) -> float:
    with all_threads(threads):
        return speed.seconds(partial(BRSDR(seed=0, device=device).fit, *data), device)


def size(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds for one fit on all threads. A million rows are timed once."""
    _warm_up(options.device)
    tables = {f"{n:,} rows": partial(_sample, n) for n in (10_000, 100_000, 1_000_000)}
    tables["shop, 100,000 rows"] = partial(_family, "shop", 100_000)
    tables["stores, 10,000 rows"] = lambda: families.draw("stores", 10_000, 0, 0)[:3]
    tables["300 sparse codes, 20,000 rows"] = partial(_sparse_codes, 20_000)
    tables["1,000 rows of 100 covariates"] = partial(_sample, 1000, 100)
    if options.data:
        tables["ACIC"] = lambda: benchmark_data.load("acic", 0, options.data)[:3]
    count = torch.get_num_threads()
    rows = {}
    for name, make in tables.items():
        data = make()
        ours = partial(_fit_seconds, data, options.device, count)
        peer = partial(speed.seconds, partial(peers.doubleml_with_lightgbm, *data, count))
        rounds = ROUNDS if len(data[1]) < 1_000_000 else 1
        rows[name] = _medians({"default": ours, "DoubleML": peer}, rounds)
    return pd.DataFrame(rows).T.rename_axis("data")


def _study_seconds(threads: int) -> float:
    with all_threads(threads):
        return speed.seconds(partial(simulate, "sim1", 1000, 32, ["brs"], device="cpu"))


def threads(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds on one thread and on two."""
    _warm_up("cpu")
    works = {
        "32 replicates of Simulation 1 with 1,000 rows": _study_seconds,
        "one fit of 100,000 rows": partial(_fit_seconds, _sample(100_000), "cpu"),
    }
    rows = {
        name: _medians({"one thread": partial(work, 1), "two threads": partial(work, 2)})
        for name, work in works.items()
    }
    return pd.DataFrame(rows).T.rename_axis("work")


def stages(options: argparse.Namespace) -> pd.DataFrame:
    """Each stage's percentage of one fit, on one thread."""
    _warm_up(options.device)
    spent = {}
    wait = partial(torch.get_device_module(options.device).synchronize, options.device)
    for n in (1000, 10_000, 100_000):
        with all_threads(1), progress.timing(wait) as spent[f"{n:,} rows"]:
            BRSDR(seed=0, device=options.device).fit(*_sample(n))
    table = pd.DataFrame(spent)
    shares = (100 * table / table.sum()).round()
    shares.loc["Seconds in all"] = table.sum()
    return shares.rename_axis("stage")


def cold(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds for the README's example in a new process, with an empty cache and then again."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    command = [sys.executable, "-P", "-c", example]
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        variables = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        run = partial(subprocess.run, command, env=variables, check=True, capture_output=True)

        def from_nothing() -> float:
            shutil.rmtree(cache, ignore_errors=True)
            return speed.seconds(run)

        times = _medians({"empty cache": from_nothing, "again": partial(speed.seconds, run)})
    return pd.DataFrame({"the README's": times}).T.rename_axis("example")


def largest(options: argparse.Namespace) -> pd.DataFrame:
    """Seconds and peak memory for one fit on all threads, each in a process of its own."""
    sizes = 1_000_000, 10_000_000
    table = speed.apart(
        [{"n": n, "covariates": COVARIATES, "memory_gb": 32} for n in sizes], options.device
    )
    return table[["seconds", "peak_gb"]].set_axis([f"{n:,}" for n in sizes]).rename_axis("rows")


def _of_the_stores(with_the_column: bool, device: str) -> tuple[float, float]:
    _warm_up(device)
    X, y, z = families.draw("stores", 1_000_000, 0, 0)[:3]
    began = time.process_time()
    BRSDR(seed=0, device=device).fit(X if with_the_column else X.iloc[:, 1:], y, z)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def levels(options: argparse.Namespace) -> pd.DataFrame:
    """Processor seconds and peak memory for a million rows, each fit in a process of its own."""
    rows = {}
    for name, with_the_column in (("40,000 stores", True), ("without them", False)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            rows[name] = pool.submit(_of_the_stores, with_the_column, options.device).result()
    table = pd.DataFrame(rows, ["seconds", "peak_gb"]).T.rename_axis("data")
    table.loc["ratio"] = table.iloc[0] / table.iloc[1]
    return table


def _two_hundred_rows(n: int, rng: np.random.Generator) -> tuple:
    x = rng.standard_normal((n, 4))
    z = rng.logistic(size=n) < x[:, 0]
    return x, x[:, 0] + z + rng.standard_normal(n), z, 1.0


@batched
def _two_hundred_rows_in_torch(n: int, random: Any) -> tuple:
    x = random.normal(n, 4)
    z = random.logistic(n) < x[..., 0]
    return x, x[..., 0] + z + random.normal(n), z, 1.0


def _difference(X: np.ndarray, y: np.ndarray, z: np.ndarray) -> float:
    return y[z].mean() - y[~z].mean()


def laboratory(options: argparse.Namespace) -> pd.DataFrame:
    """Processor milliseconds a replicate of 200 rows, with its drawing, on one thread."""

    def each(work: Callable[[int], Any], count: int) -> float:
        began = time.process_time()
        work(count)
        return 1000 * (time.process_time() - began) / count

    def bare(method: Callable[..., Any], count: int) -> list:
        rng = np.random.default_rng(0)
        return [method(*_two_hundred_rows(200, rng)[:3]) for _ in range(count)]

    def stored(count: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            simulate(_two_hundred_rows, 200, count, [_difference], out=folder).summary("all")
            Runs.load(folder).summary()

    aipw, in_torch = (
        partial(simulate, design, 200, methods=["aipw"], device=options.device)
        for design in (_two_hundred_rows, _two_hundred_rows_in_torch)
    )
    with all_threads(1):
        aipw(2)
        bare(peers.aipw_by_statsmodels, 2)
        found = {
            "a difference of means, in a bare loop": each(partial(bare, _difference), 20_000),
            "a million of those in a study: stored, summarised and reloaded": each(stored, 10**6),
            "AIPW, in a loop of statsmodels' fits": each(
                partial(bare, peers.aipw_by_statsmodels), 1000
            ),
            "AIPW, in a study of 20,000": each(aipw, 20_000),
            "the same with a batched design": each(in_torch, 20_000),
        }
    print(f"The peak of memory was {resource.getrusage(0).ru_maxrss / 2**20:.2f} GB.")
    return pd.Series(found, name="milliseconds").to_frame().rename_axis("work")


#: These take about a quarter of an hour together, and run unless others are named.
USUAL = study, size, threads, cold
FURTHER = stages, largest, levels, laboratory, serving_cost.experiment, serving_cost.serving
FURTHER += network_cost.embeddings, network_cost.modules, curve_cost.curves
SECTIONS = {section.__name__: section for section in (*USUAL, *FURTHER)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    for name in options.sections or [section.__name__ for section in USUAL]:
        table = SECTIONS[name](options)
        pages.publish(f"cost_{name}_{options.device.split(':')[0]}", table, "performance.md", table)
        print(SECTIONS[name].__doc__, table.round(2).to_string(), "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
