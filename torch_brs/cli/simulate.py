"""Run a Monte Carlo study of built-in designs."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import torch_brs
from torch_brs.cli.shared import add_run_arguments, check_writable, print_json, run_options

PICTURES = (".png", ".svg", ".pdf")


def sizes(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def _value(word: str) -> Any:
    """A number, true or false, or else text."""
    try:
        return json.loads(word.lower())
    except ValueError:
        return word.strip()


def _parameter(text: str) -> tuple[str, list[Any]]:
    name, _, values = text.partition("=")
    if not (name and values):
        raise argparse.ArgumentTypeError(f"write it as q=4,20; got {text!r}")
    return name.strip(), [_value(word) for word in values.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("design", nargs="+", help="sim1 to sim4, a variant such as sim2-omit, arms3 or arms5")
    add("--n", type=sizes, default=[1000], help="rows in a data set: 200,500; default: 1000")
    add("--vary", type=_parameter, action="append", default=[], help="a parameter's values: q=4,20")
    add("--replicates", type=int, default=500, help="in each cell; default: 500")
    add("--methods", help="such as glm,brs-paper,brs; default: the paper's seven")
    add("--out", help="a folder for results; the same command resumes or extends it")
    add("--workers", type=int, help="start this many local Dask workers")
    add("--scheduler", help="use the Dask cluster at this address")
    add("--batch-size", type=int, help="replicates at once; default: chosen from the memory")
    add("--json", action="store_true", help="print the summary's rows as JSON")
    add("--plot", type=Path, help="draw bias, RMSE and coverage in a .png, .svg or .pdf")
    add_run_arguments(parser)


def _grid(options: argparse.Namespace) -> dict[str, Any]:
    """A single design and size stay single, unless the folder holds a grid already."""
    designs = [name.strip() for word in options.design for name in word.split(",")]
    parameters = dict(options.vary)
    if len(parameters) < len(options.vary):
        raise ValueError("--vary names a parameter twice. Give all its values at once: q=4,20.")
    extending = options.out and Path(options.out, "cells").is_dir()
    if len(designs) == len(options.n) == 1 and not extending:
        return {"design": designs[0], "n": options.n[0], "parameters": parameters}
    return {"design": designs, "n": options.n, "parameters": parameters}


def run(options: argparse.Namespace) -> None:
    if options.plot:
        check_writable(options.plot)
        if options.plot.suffix.lower() not in PICTURES:
            raise ValueError(f"--plot must name a {', '.join(PICTURES)} file; got {options.plot}.")
    names = ("replicates", "methods", "out", "workers", "scheduler", "batch_size")
    chosen = {name: getattr(options, name) for name in names}
    runs = torch_brs.simulate(**_grid(options), **chosen, **run_options(options))
    if options.json:
        print_json(runs.summary().reset_index().to_dict("records"))
    else:
        print(runs)
    if options.plot:
        runs.plot().savefig(options.plot, dpi=150)
