"""The flags of ``fit`` that ask for the effect on an instrument's compliers."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from torch_brs.cli.shared import column_name, print_json

if TYPE_CHECKING:
    import pandas as pd

    from torch_brs import BRSInstrument

#: The flags that have no meaning with an instrument, by their names in the options.
REFUSED = {
    "control": "--control",
    "effects": "--effects",
    "policy": "--policy",
    "scorer": "--scorer",
    "depth": "--depth",
    "cost": "--cost",
    "budget": "--budget",
    "minimize": "--lower-is-better",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("an instrument").add_argument
    add("--instrument", type=column_name, help="a yes/no column, such as an offer of the treatment")
    add("--offered", help="the instrument's label for yes, unless it is 1, True or yes")


def check_flags(options: argparse.Namespace) -> None:
    if not options.instrument:
        if options.offered is not None:
            raise ValueError("--offered names a label of the instrument. Give --instrument too.")
        return
    flags = [flag for name, flag in REFUSED.items() if getattr(options, name) is not None]
    if options.target == "sample":
        flags.append("--target sample")
    if flags:
        raise ValueError(f"{', '.join(flags)} cannot be used with --instrument. Leave that out.")


def print_fit(fit: BRSInstrument, by: pd.Series | None, options: argparse.Namespace) -> None:
    pieces = fit.anderson_rubin()
    if not options.json:
        span = " and ".join(f"{lower:.4g} to {upper:.4g}" for lower, upper in pieces)
        profile = fit.compliers().to_string(float_format="{:.4g}".format)
        print(f"{fit.to_text(by)}\n\nAnderson-Rubin 95% set: {span}\n\nThe compliers:\n{profile}")
        return
    document = {
        "n": fit.n_,
        "covariates": fit.covariates_,
        "left_out": fit.left_out_,
        "effects": fit.summary().to_dict("index"),
        "anderson_rubin": [list(piece) for piece in pieces],
        "compliers": fit.compliers().to_dict("index"),
        "warnings": fit.warnings_,
        "overlap": fit.overlap().to_dict("index"),
        "preset": fit.preset,
        "seed": fit.seed_,
    }
    if by is not None:
        document["groups"] = fit.group_effects(by.rename("group")).reset_index().to_dict("records")
    print_json(document)
