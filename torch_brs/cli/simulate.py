"""Run a Monte Carlo study of a built-in design."""

from __future__ import annotations

import argparse

from torch_brs import simulate
from torch_brs.cli.shared import add_run_arguments, print_json, run_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", help="sim1 to sim4, a variant such as sim2-omit or sim3-s2, arms3 or arms5")
    add("--n", type=int, default=1000, help="rows in a data set; default: 1000")
    add("--replicates", type=int, default=500, help="default: 500")
    add("--methods", help="such as glm,brs-paper,brs; default: the paper's seven")
    add("--out", help="a folder for results; the same command resumes or extends it")
    add("--workers", type=int, help="start this many local Dask workers")
    add("--scheduler", help="use the Dask cluster at this address")
    add("--batch-size", type=int, help="replicates at once; default: chosen from the memory")
    add("--json", action="store_true", help="print the summary's rows as JSON")
    add_run_arguments(parser)


def run(options: argparse.Namespace) -> None:
    names = ("design", "n", "replicates", "methods", "out", "workers", "scheduler", "batch_size")
    runs = simulate(**{name: getattr(options, name) for name in names}, **run_options(options))
    if options.json:
        print_json(runs.summary().reset_index().to_dict("records"))
    else:
        print(runs)
