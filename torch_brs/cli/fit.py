"""Estimate a treatment's effect from a file."""

from __future__ import annotations

import argparse
import csv
import os
from pathlib import Path

from torch_brs.checks import one_of, optional
from torch_brs.cli.shared import add_run_arguments, print_json, run_options
from torch_brs.data.files import read
from torch_brs.data.frames import require_columns
from torch_brs.data.numerals import tidy
from torch_brs.estimator import BRSDR
from torch_brs.recipe import PRESETS
from torch_brs.report.tables import EXPORT_SUFFIXES, as_text

MODEL_OPTIONS = (
    "preset",
    "family",
    "missing",
    "chains",
    "warmup",
    "draws",
    "neighbors",
    "folds",
    "clip",
)


def _names(text: str) -> list[str]:
    return [name for name in map(tidy, next(csv.reader([text], skipinitialspace=True), [])) if name]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="CSV, TSV, Parquet, Stata or Excel")
    add = parser.add_argument_group("columns").add_argument
    add("--outcome", required=True, type=tidy)
    add("--treatment", required=True, type=tidy)
    add("--covariates", type=_names, help="a,b,c; default: all other columns")
    add(
        "--categorical", type=_names, default=[], help="number columns that are codes of categories"
    )
    add("--treated", help="the treated label, unless it is 1, True or yes")
    add("--event", help="likewise for a binary outcome")
    add("--weights", type=tidy, help="a column of sample weights")
    add("--clusters", type=tidy, help="a column of cluster labels")
    add("--by", type=tidy, help="also give the average effect in each group of this column")
    add("--missing", default="impute", choices=("impute", "error"))
    add = parser.add_argument_group("reading, where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1251")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--sheet")
    add = parser.add_argument_group("model (defaults come from the preset)").add_argument
    add("--preset", default="default", choices=PRESETS)
    add("--family", default="auto", choices=("auto", "gaussian", "bernoulli"))
    for name in ("chains", "warmup", "draws", "neighbors", "folds"):
        add(f"--{name}", type=int)
    add("--clip", type=float, help="the least probability that is divided by")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--report", type=Path, help="write an HTML page")
    add("--export", type=Path, help="write all tables to an .xlsx, or the summary to a .csv")
    add("--save", type=Path, help="write the result, for torch_brs.load")
    add_run_arguments(parser)


def _check_outputs(options: argparse.Namespace) -> None:
    """Before the fit, so that no work is lost."""
    taken = {options.file.resolve()}
    for path in filter(None, (options.report, options.export, options.save)):
        if path.resolve() in taken:
            raise ValueError(f"{path} is the input or another output. Choose another name.")
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"Cannot write {path}. Name a file in a folder that exists.")
        taken.add(path.resolve())
    if options.export:
        suffix = one_of("--export's file type", options.export.suffix.lower(), EXPORT_SUFFIXES)
        if suffix == ".xlsx":
            optional("openpyxl", "files")


def run(options: argparse.Namespace) -> None:
    _check_outputs(options)
    roles = [
        n for n in (options.outcome, options.treatment, options.weights, options.clusters) if n
    ]
    if len(set(roles)) < len(roles) or {options.outcome, options.treatment} & {
        *(options.covariates or ())
    }:
        raise ValueError(
            "A column is given two roles. Name the outcome and the treatment only once."
        )
    needed = [*roles, *(options.covariates or ()), *filter(None, [options.by])]
    columns = None if options.covariates is None else list(dict.fromkeys(needed))
    notes: list[str] = []
    frame = read(
        options.file, roles[:2], columns, notes, options.encoding, options.decimal, options.sheet
    )
    require_columns([*needed, *options.categorical], frame.columns)
    frame = frame.astype(dict.fromkeys(options.categorical, "category"))
    covariates = frame.drop(columns=roles) if columns is None else frame[options.covariates]
    chosen = {
        name: value for name in MODEL_OPTIONS if (value := getattr(options, name)) is not None
    }
    estimator = BRSDR(**chosen, **run_options(options))._fit(
        covariates,
        frame[options.outcome],
        frame[options.treatment],
        notes,
        sample_weight=frame.get(options.weights),
        clusters=frame.get(options.clusters),
        treated=options.treated,
        event=options.event,
    )
    by = frame.get(options.by)
    if options.save:
        estimator.save(options.save)
    if options.export:
        estimator.export(options.export)
    groups = None if by is None else estimator.group_effects(by)
    if options.report:
        estimator.report(options.report, by)
    if not options.json:
        print(estimator._text() + ("" if groups is None else f"\n\n{as_text(groups)}"))
        return
    document = {
        "n": estimator.n_,
        "effects": estimator.summary().to_dict("index"),
        "warnings": estimator.warnings_,
        "overlap": estimator.overlap().to_dict("index"),
        "sensitivity": estimator.sensitivity().to_dict(),
        "preset": options.preset,
        "seed": estimator.seed_,
    }
    if groups is not None:
        document["groups"] = groups.rename_axis("group").reset_index().to_dict("records")
    print_json(document)
