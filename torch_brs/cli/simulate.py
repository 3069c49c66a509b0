"""Run a Monte Carlo study of built-in designs, or of your own."""

from __future__ import annotations

import argparse
import json
import runpy
import sys
from pathlib import Path
from typing import Any

import torch_brs
from torch_brs.cli.shared import add_run_arguments, check_writable, print_json, run_options

PICTURES = (".png", ".svg", ".pdf")


def sizes(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def _shard(text: str) -> tuple[int, int]:
    number, _, parts = text.partition("/")
    if not (number.isdecimal() and parts.isdecimal()):
        raise argparse.ArgumentTypeError(f"write it as 3/100; got {text!r}")
    return int(number), int(parts)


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
    add(
        "design",
        nargs="+",
        help="sim1 to sim4, a variant such as sim2-omit, arms3, arms5, or file.py:function",
    )
    add("--n", type=sizes, default=[1000], help="rows in a data set: 200,500; default: 1000")
    add("--vary", type=_parameter, action="append", default=[], help="a parameter's values: q=4,20")
    add("--replicates", type=int, default=500, help="in each cell; default: 500")
    add(
        "--methods",
        help="such as glm,brs-paper,brs; default: the paper's seven. Yours is file.py:function",
    )
    add("--estimands", help="such as ate,att; default: all that the design's truth has")
    add("--report", type=Path, help="write the study as one HTML page")
    add("--out", help="a folder for results; the same command resumes or extends it")
    add("--rerun", help="methods whose rows in --out are to be run again, as after mending them")
    add("--level", type=float, default=0.95, help="of the intervals; default: 0.95")
    add("--shard", type=_shard, help="run one part of a job array that fills --out: 3/100")
    add("--workers", type=int, help="start this many processes on this machine")
    add("--scheduler", help="use the Dask cluster at this address")
    add("--batch-size", type=int, help="replicates at once; default: chosen from the memory")
    add("--json", action="store_true", help="print the summary's rows as JSON")
    add("--plot", type=Path, help="draw bias, RMSE and coverage in a .png, .svg or .pdf")
    add_run_arguments(parser)


def _own(words: list[str], loaded: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """By name, what each word stands for: itself, or a function from a file, which is run once."""
    found = {}
    for word in map(str.strip, words):
        path, _, name = word.rpartition(":")
        chosen: Any = word
        if path.endswith(".py"):
            if not Path(path).is_file():
                raise ValueError(f"There is no file {path}. Check the path.")
            if path not in loaded:
                sys.path.insert(0, str(Path(path).resolve().parent))  # as Python does for a script
                loaded[path] = runpy.run_path(path)
            if name not in loaded[path]:
                raise ValueError(f"{path} defines no {name!r}. Write it as file.py:function.")
            word, chosen = name, loaded[path][name]
        if word in found:
            raise ValueError(f"{word!r} is named twice. Give different names.")
        found[word] = chosen
    return found


def _grid(options: argparse.Namespace, designs: dict[str, Any]) -> dict[str, Any]:
    """A single design and size stay single, unless the folder holds a grid already."""
    parameters = dict(options.vary)
    if len(parameters) < len(options.vary):
        raise ValueError("--vary names a parameter twice. Give all its values at once: q=4,20.")
    extending = options.out and Path(options.out, "cells").is_dir()
    if len(designs) == len(options.n) == 1 and not extending:
        return {"design": next(iter(designs.values())), "n": options.n[0], "parameters": parameters}
    return {"design": designs, "n": options.n, "parameters": parameters}


def run(options: argparse.Namespace) -> None:
    if options.plot:
        check_writable(options.plot)
        if options.plot.suffix.lower() not in PICTURES:
            raise ValueError(f"--plot must name a {', '.join(PICTURES)} file; got {options.plot}.")
    if options.report:
        check_writable(options.report)
    loaded: dict[str, dict[str, Any]] = {}
    designs = _own([name for word in options.design for name in word.split(",")], loaded)
    methods = None if options.methods is None else _own(options.methods.split(","), loaded)
    names = (
        "replicates",
        "estimands",
        "out",
        "workers",
        "scheduler",
        "batch_size",
        "level",
        "shard",
    )
    chosen: dict[str, Any] = {name: getattr(options, name) for name in names} | {"methods": methods}
    chosen["rerun"] = [name.strip() for name in options.rerun.split(",")] if options.rerun else []
    runs = torch_brs.simulate(**_grid(options, designs), **chosen, **run_options(options))
    if options.json:
        print_json(runs.summary().reset_index().to_dict("records"))
    else:
        print(runs)
    if options.plot:
        runs.plot().savefig(options.plot, dpi=150)
    if options.report:
        runs.report(options.report)
