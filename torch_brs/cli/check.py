"""Test this installation and its devices, and print a table for a bug report."""

from __future__ import annotations

import argparse

import torch_brs
from torch_brs.cli.shared import FAILED, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="test only this one beside the CPU; default: every GPU")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")
    add = parser.add_argument_group("the full check of a GPU").add_argument
    add("--full", action="store_true", help="prove and time default studies and every estimator")
    add("--out", help="a folder for its results, which are written as they come")
    add("--only", help="run these stages again, such as kernels,study")
    add("--rehearse", action="store_true", help="run the same stages, small, without a GPU")
    add("--minutes", type=float, help="the budget; default: 8")


def run(options: argparse.Namespace) -> int:
    chosen = {
        name: getattr(options, name) for name in ("full", "out", "only", "rehearse", "minutes")
    }
    table = torch_brs.check(options.device, **chosen, progress=True).reset_index()
    if options.json:
        print_json(table.to_dict("records"))
    else:
        lines = [list(table), ["---"] * table.shape[1], *table.to_numpy().tolist()]
        for cells in lines:  # Markdown, which reads as text too
            print("|", " | ".join(" ".join(cell.split()).replace("|", "/") for cell in cells), "|")
    return FAILED if (table["status"] == "failed").any() else 0
