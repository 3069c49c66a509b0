"""Estimate a treatment's effect from a file."""

from __future__ import annotations

import argparse
import csv
import os
from pathlib import Path

import pandas as pd

from torch_brs._support.checks import one_of, optional
from torch_brs.cli.shared import add_run_arguments, print_json, run_options
from torch_brs.data.files.numerals import tidy
from torch_brs.data.files.reading import Reading, named_as_asked, read
from torch_brs.estimator import BRSDR
from torch_brs.fitting.recipe import PRESETS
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


def _gap_codes(texts: list[str]) -> dict[str | None, list[str]]:
    """The codes of ``--na`` by column, and under ``None`` those for every column."""
    codes: dict[str | None, list[str]] = {}
    for item in (item for text in texts for item in _names(text)):
        column, _, code = item.rpartition("=")
        codes.setdefault(column.strip() or None, []).append(code.strip())
    return codes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="CSV, TSV, Stata, Excel, or a Parquet file or folder"
    )
    add = parser.add_argument_group("columns").add_argument
    add("--outcome", required=True, type=tidy)
    add("--treatment", required=True, type=tidy)
    add("--covariates", type=_names, help="a,b,c; default: all other columns")
    add(
        "--categorical", type=_names, default=[], help="number columns that are codes of categories"
    )
    add("--treated", help="the treated label, unless it is 1, True or yes")
    add("--event", help="likewise for a binary outcome")
    add("--weights", type=tidy, help="a column of sampling weights")
    add("--counts", type=tidy, help="a column of how many people each row stands for")
    add("--clusters", type=tidy, help="a column of cluster labels")
    add("--by", type=tidy, help="also give the average effect in each group of this column")
    add("--na", action="append", default=[], help="codes for gaps: -99,refused or age=99")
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


def _read(options: argparse.Namespace, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns in use under the names that the flags give them, and the covariates alone."""
    both = [options.outcome, options.treatment]
    roles = [*both, *filter(None, (options.weights, options.counts, options.clusters))]
    if len(set(roles)) < len(roles) or set(both) & set(options.covariates or ()):
        raise ValueError(
            "A column is given two roles. Name the outcome and the treatment only once."
        )
    needed = list(dict.fromkeys([*roles, *(options.covariates or ()), *filter(None, [options.by])]))
    columns = None if options.covariates is None else needed
    reading = Reading(options.encoding, options.decimal, options.sheet, _gap_codes(options.na))
    frame = read(options.file, both, columns, reading, notes)
    frame = named_as_asked(frame, list(dict.fromkeys([*needed, *options.categorical])), notes)
    for name in options.categorical:
        frame[name] = frame[name].astype("category")
    return frame, frame.drop(columns=roles) if columns is None else frame[options.covariates]


def run(options: argparse.Namespace) -> None:
    _check_outputs(options)
    notes: list[str] = []
    frame, covariates = _read(options, notes)
    chosen = {
        name: value for name in MODEL_OPTIONS if (value := getattr(options, name)) is not None
    }
    estimator = BRSDR(**chosen, **run_options(options))._fit(
        covariates,
        frame[options.outcome],
        frame[options.treatment],
        notes,
        sample_weight=frame.get(options.weights),
        frequency_weight=frame.get(options.counts),
        clusters=frame.get(options.clusters),
        treated=options.treated,
        event=options.event,
    )
    by = frame.get(options.by)
    groups = None
    try:
        if options.save:
            estimator.save(options.save)
        groups = None if by is None else estimator.group_effects(by)
        if options.export:
            estimator.export(options.export)
        if options.report:
            estimator.report(options.report, by)
    finally:  # whatever fails after the fit, its estimates are not lost
        _print(estimator, groups, options)


def _print(estimator: BRSDR, groups: pd.DataFrame | None, options: argparse.Namespace) -> None:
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
