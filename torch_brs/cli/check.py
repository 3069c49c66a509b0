"""Test this installation and its devices, and print a table for a bug report."""

from __future__ import annotations

import argparse

import torch_brs
from torch_brs.cli.shared import FAILED, print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="test only this one beside the CPU; default: every GPU")
    parser.add_argument("--json", action="store_true", help="print the rows as JSON")


def run(options: argparse.Namespace) -> int:
    table = torch_brs.check(options.device).reset_index()
    if options.json:
        print_json(table.to_dict("records"))
    else:
        lines = [list(table), ["---"] * table.shape[1], *table.to_numpy().tolist()]
        for cells in lines:  # Markdown, which reads as text too
            print("|", " | ".join(" ".join(cell.split()).replace("|", "/") for cell in cells), "|")
    return FAILED if (table["status"] == "failed").any() else 0
