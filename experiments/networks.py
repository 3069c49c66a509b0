"""The neural learners: on tables beside their peers, on images and sequences, and on IHDP.

    python experiments/networks.py --data FOLDER     # everything; resumes where it stopped
    python experiments/networks.py --sections tables --methods MLP

FOLDER holds ihdp/ (see docs/accuracy.md).
"""

import argparse
import json
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import benchmark_data
import network_designs
import network_models
import pages
from torch_brs import BRSDR, BRSWarning, learners, simulate
from torch_brs._support.atomic import write_atomically
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.learners.crossfit import cross_fit
from torch_brs.learners.folds import held_out

RUNS = Path(__file__).parent / "runs" / "networks"
PAGE = "accuracy.md"
SEED = 2026
#: By rows, how many data sets each design on a table has.
TABLE_REPLICATES = {1000: 3, 10_000: 1}
TABLE_METHODS = ("MLP", "GaussianProcess", "RealMLP")
INPUT_REPLICATES = 50
#: The design and the network.
CASES = {
    "faded ink": (network_designs.faded_picture, network_models.pooling),
    "order of tokens": (network_designs.token_order, network_models.Recurrent),
    "digit, pretrained": (network_designs.digit_value, network_models.pretrained),
    "digit, from scratch": (network_designs.digit_value, network_models.convolutional),
}


def _stored(name: str, compute: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    path = RUNS / f"{'_'.join(map(str, (name, *arguments, SEED)))}.json"
    if not path.exists():
        write_atomically(path, json.dumps(compute(*arguments)).encode())
    return json.loads(path.read_text())


def _real_mlp(X: pd.DataFrame, y: np.ndarray, held: np.ndarray) -> np.ndarray:
    """pytabkit's network with its tuned defaults, on one thread."""
    from pytabkit import RealMLP_TD_Regressor

    X = X.rename(columns=str)
    predictions = np.full(len(y), np.nan)
    for fold, rows in enumerate(held):
        model = RealMLP_TD_Regressor(device="cpu", n_threads=1, random_state=fold, verbosity=0)
        predictions[rows] = model.fit(X[~rows], y[~rows]).predict(X[rows])
    return predictions


def table_loss(design: str, rows: int, replicate: int, method: str) -> dict[str, float]:
    """The out-of-fold squared error on five folds, which are the same for every method."""
    stream = Stream(SEED).child(replicate)
    X, y = network_designs.TABLES[design](rows, stream.child("data").generator())
    batch = stack([prepare(X, y, np.arange(rows) % 2)], [stream], torch.device("cpu"))
    held = held_out(batch, 5)
    folds = held[0].numpy()
    done = 1 if method == "RealMLP" and rows > 1000 else len(folds)  # each takes minutes
    began = time.process_time()
    if method == "RealMLP":
        predictions = _real_mlp(X, y, folds[:done])
    else:
        panel = cross_fit({method: getattr(learners, method)()}, batch, "response", held, [])
        predictions = (batch.centre + batch.scale * panel.mean[0, 0, :, 0])[0].numpy()
    seconds = (time.process_time() - began) * len(folds) / done
    squares = (predictions - y) ** 2
    return {"loss": squares.mean(), "first fold": squares[folds[0]].mean(), "seconds": seconds}


def tables(options: argparse.Namespace) -> None:
    found = [
        {"rows": rows, "design": design, "method": method}
        | _stored("table", table_loss, design, rows, replicate, method)
        for rows, replicates in TABLE_REPLICATES.items()
        for method in options.methods
        for design in network_designs.TABLES
        for replicate in range(replicates)
    ]
    means = pd.DataFrame(found).groupby(["rows", "design", "method"], sort=False).mean().unstack()
    print(means.to_string())
    if set(options.methods) != set(TABLE_METHODS):
        return
    loss = means["loss"]
    on_first_fold = means["first fold"].MLP / means["first fold"].RealMLP
    columns = {
        "MLP's loss": loss.MLP,
        "over the process's": loss.MLP / loss.GaussianProcess,
        "over RealMLP's": (loss.MLP / loss.RealMLP).fillna(on_first_fold),
        "time over RealMLP's": means["seconds"].MLP / means["seconds"].RealMLP,
    }
    table = pd.DataFrame(columns).sort_index(level="rows", sort_remaining=False)
    pages.publish("networks_tables", table, PAGE, table.map("{:.3f}".format))


def unadjusted(X: None, y: np.ndarray, z: np.ndarray) -> float:
    return y[z == 1].mean() - y[z == 0].mean()


def _reader(case: str) -> tuple[Callable[..., tuple], learners.Learner]:
    design, network = CASES[case]
    network = network() if network is network_models.pretrained else network
    return design, learners.TorchModule(network, reads="inputs", pooled=True)


def inputs(options: argparse.Namespace) -> None:
    rows = {}
    for case in options.cases:
        design, reader = _reader(case)
        methods = {"brs": BRSDR(outcome_learners=[reader]), "unadjusted": unadjusted}
        where = {
            "out": RUNS / f"{case} {options.seed}",
            "workers": options.workers,
            "batch_size": 1,
        }
        runs = simulate(design, 1000, options.replicates, methods, options.seed, **where)
        summary = runs.summary()
        removed = 1 - abs(summary.bias["brs"] / summary.bias["unadjusted"])
        rows[case] = pages.brief(summary).loc["brs"].to_dict() | {"bias removed": f"{removed:.0%}"}
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("confounder")
    print(table.to_string())
    if (options.seed, options.replicates, len(rows)) == (SEED, INPUT_REPLICATES, len(CASES)):
        pages.publish("networks_inputs", table, PAGE, table)


def ihdp(options: argparse.Namespace) -> None:
    def estimate(instance: int) -> dict[str, Any]:
        sample = benchmark_data.load("ihdp", instance, SEED, options.data)
        fit = BRSDR("neural", seed=instance).fit(*sample[:3])
        lower, upper = fit.effect().interval()
        found = {"estimate": fit.effect().mean, "lower": lower, "upper": upper}
        return found | {"truth": sample.truth, "warnings": fit.warnings_}

    instances = range(benchmark_data.INSTANCES["ihdp"])
    rows = pd.DataFrame([_stored("ihdp", estimate, instance) for instance in instances])
    errors = (rows.estimate - rows.truth).abs()
    summary = {
        "instances": len(rows),
        "mean absolute error": f"{errors.mean():.3f} ± {errors.sem():.3f}",
        "coverage": f"{rows.truth.between(rows.lower, rows.upper).mean():.0%}",
        "length": (rows.upper - rows.lower).mean(),
    }
    table = pd.DataFrame([summary], pd.Index(["IHDP"], name="data"))
    print(table.to_string())
    pages.publish("networks_ihdp", table, PAGE, table)


class Pictures(torch.utils.data.Dataset):
    """Each is made when it is asked for, as if it were read from a disk."""

    def __init__(self, levels: np.ndarray, side: int) -> None:
        self.levels = levels
        self.side = side

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, row: int) -> torch.Tensor:
        return torch.full((3, self.side, self.side), self.levels[row])


def _peak_megabytes(rows: int, side: int) -> float:
    rng = np.random.default_rng(SEED)
    levels = rng.standard_normal(rows)
    z = rng.logistic(size=rows) < levels
    y = z + levels + rng.standard_normal(rows)
    network = nn.Sequential(nn.AdaptiveAvgPool2d(4), nn.Flatten(), nn.Linear(48, 1))
    reader = learners.TorchModule(network, reads="inputs", pooled=True, max_steps=60)
    warnings.simplefilter("ignore", BRSWarning)
    BRSDR(outcome_learners=[reader], seed=0).fit(None, y, z, inputs=Pictures(levels, side))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory(options: argparse.Namespace) -> None:
    """Each fit has a new process. The first only warms the cache of compiled kernels."""
    sizes = [(200, 8), (2000, 64), (2000, 203), (20_000, 20), (20_000, 64)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        peaks = list(pool.map(_peak_megabytes, *zip(*sizes)))[1:]
    table = pd.DataFrame(sizes[1:], columns=["rows", "side"])
    table["megabytes of pictures"] = table.rows * 12 * table.side**2 / 2**20
    table["peak over the first"] = np.divide(peaks, peaks[0])
    table = table.set_index(["rows", "side"])
    print(table.to_string())
    pages.publish("networks_memory", table, "performance.md", table)


SECTIONS = {section.__name__: section for section in (tables, inputs, ihdp, memory)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--data", type=Path)
    add("--sections", nargs="+", default=list(SECTIONS), choices=SECTIONS)
    add("--methods", nargs="+", default=TABLE_METHODS, choices=TABLE_METHODS, help="on tables")
    add("--cases", nargs="+", default=list(CASES), choices=CASES, help="of inputs")
    add("--seed", type=int, default=SEED, help="for inputs; choose another to tune on")
    add("--workers", type=int, help="for inputs")
    add("--replicates", type=int, default=INPUT_REPLICATES, help="for inputs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", BRSWarning)
    torch.set_num_threads(1)
    RUNS.mkdir(parents=True, exist_ok=True)
    for section in options.sections:
        SECTIONS[section](options)


if __name__ == "__main__":
    main()
