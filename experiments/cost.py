"""What the default costs, beside DoubleML with LightGBM. Run it on an idle machine.

Every ratio is between timings of one run, on the same threads. Contenders take turns, and each
one's time is its median. Only the README's example includes compiling.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import gpu_work
import peers
from designs import families, public
from study import Options
from torch_brs import BRSDR, simulate
from torch_brs._support.threads import all_threads
from torch_brs.simulation.designs import sim2

ROOT = Path(__file__).parents[1]
COVARIATES = 10
ROUNDS = 3
#: In a study, so many data sets are timed in each round. The peer's time varies less between them.
REPLICATES, PEERS_REPLICATES = 8, 2
#: The families of up to so many covariates are timed. Wider ones would flatter us.
FEW_COVARIATES = 20


def _seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _sample(n: int) -> tuple:
    return sim2(n, np.random.default_rng(0), q=COVARIATES)[:3]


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


def warm_up(device: str) -> None:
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


def study(options: Options) -> pd.DataFrame:
    """Processor seconds a replicate at n = 1,000, on one thread."""
    peer = {"peer": partial(peers.doubleml_with_lightgbm, threads=1)}
    rows = {}
    for name in families.FAMILIES:
        data_sets = [_family(name, 1000, k) for k in range(REPLICATES)]
        if data_sets[0][0].shape[1] > FEW_COVARIATES:
            continue
        contenders = {
            "default": partial(_replicate_seconds, data_sets, ["brs"], options.device),
            "DoubleML": partial(_replicate_seconds, data_sets[:PEERS_REPLICATES], peer, "cpu"),
            "quick": partial(_replicate_seconds, data_sets, ["brs-quick"], options.device),
        }
        with all_threads(1):
            rows[name] = _medians(contenders)
    table = pd.DataFrame(rows).T.rename_axis("family")
    table["quick's ratio"] = table.quick / table.DoubleML
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table.drop(columns="quick")


def size(options: Options) -> pd.DataFrame:
    """Seconds for one fit on all threads. A million rows are timed once."""
    tables = {f"{n:,} rows": partial(_sample, n) for n in (10_000, 100_000, 1_000_000)}
    tables["stores, 10,000 rows"] = lambda: families.draw("stores", 10_000, 0, 0)[:3]
    tables["300 sparse codes, 20,000 rows"] = partial(_sparse_codes, 20_000)
    if options.data:
        tables["ACIC 2016"] = lambda: tuple(public.acic_2016(options.data, 0, None, 0))[:3]
    rows = {}
    for name, make in tables.items():
        data = make()
        ours = partial(BRSDR(seed=0, device=options.device).fit, *data)
        peer = partial(peers.doubleml_with_lightgbm, *data, torch.get_num_threads())
        contenders = {"default": partial(_seconds, ours), "DoubleML": partial(_seconds, peer)}
        rows[name] = _medians(contenders, ROUNDS if len(data[1]) < 1_000_000 else 1)
    return pd.DataFrame(rows).T.rename_axis("data")


def _study_seconds(threads: int) -> float:
    with all_threads(threads):
        return _seconds(partial(simulate, "sim1", 1000, 32, ["brs"], device="cpu"))


def threads_and_start(options: Options) -> pd.DataFrame:
    threads = {"first": partial(_study_seconds, 1), "second": partial(_study_seconds, 2)}
    rows = {"32 replicates of Simulation 1 on one thread, and on two": _medians(threads)}
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    command = [sys.executable, "-P", "-c", example]
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        variables = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        run = partial(subprocess.run, command, env=variables, check=True, capture_output=True)

        def from_nothing() -> float:
            shutil.rmtree(cache, ignore_errors=True)
            return _seconds(run)

        starts = {"first": from_nothing, "second": partial(_seconds, run)}
        rows["The README's example with an empty cache, and again"] = _medians(starts)
    return pd.DataFrame(rows).T.rename_axis("work")


TIMINGS = {
    "cost_study": study,
    "cost_size": size,
    "cost_other": threads_and_start,
    "gpu_work": lambda options: gpu_work.work(),
}
