"""Estimate a treatment's effect from a file."""

from __future__ import annotations

import argparse
import warnings
from contextlib import suppress
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch_brs
from torch_brs.cli import questions, targeting
from torch_brs.cli.shared import (
    add_reading_arguments,
    add_run_arguments,
    check_writable,
    column_name,
    missing_codes,
    names_in,
    print_json,
    require,
    run_options,
)

if TYPE_CHECKING:
    import pandas as pd

    from torch_brs import BRSDR, Policy

PRESETS = ("default", "quick", "neural", "paper")
MODEL_OPTIONS = (
    "preset",
    "family",
    "missing",
    "chains",
    "warmup",
    "draws",
    "neighbors",
    "folds",
    "repeats",
    "clip",
    "subset",
    "fields",
    "winsorize",
)


def _propensity(text: str) -> float | str | dict[str, float]:
    """A share, a share for each arm, or else a column's name."""

    def share(text: str) -> float:
        return float(Fraction(text.strip()))

    with suppress(ValueError, ZeroDivisionError):
        if "=" not in text:
            return share(text)
        pairs = (item.rpartition("=") for item in names_in(text))
        return {arm.strip(): share(each) for arm, _, each in pairs}
    return column_name(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, help="CSV, TSV, Stata, Excel, or a Parquet file or folder"
    )
    add = parser.add_argument_group("columns").add_argument
    add(
        "--outcome", required=True, type=column_name, action="append", help="give it again for more"
    )
    add("--per", type=column_name, help="a column to divide the outcome by, for a ratio metric")
    add("--treatment", type=column_name)
    add(
        "--propensity",
        type=_propensity,
        help="the design of an experiment: 0.5, a=0.8,b=0.1,c=0.1, or a column",
    )
    add("--covariates", type=names_in, help="a,b,c; default: all other columns")
    add(
        "--categorical",
        type=names_in,
        default=[],
        help="number columns that are codes of categories",
    )
    add(
        "--text",
        type=column_name,
        action="append",
        default=[],
        help="a column of free text to adjust for; give it again for more",
    )
    add("--text-model", help="a Hugging Face encoder's name or folder; default: hashed n-grams")
    add("--treated", help="of two arms, the treated label, unless it is 1, True or yes")
    add("--control", help="the label of the arm that the others are compared with")
    add("--event", help="a binary outcome's label for yes")
    add("--weights", type=column_name, help="a column of sampling weights")
    add("--counts", type=column_name, help="a column of how many people each row stands for")
    add("--clusters", type=column_name, help="a column of cluster labels")
    add("--id", type=column_name, help="a column that names the rows in --effects")
    add("--by", type=column_name, help="also give the average effect in each group of this column")
    add(
        "--missing",
        default="impute",
        choices=("impute", "model", "error"),
        help="model: correct for missing outcomes",
    )
    add_reading_arguments(parser)
    add = parser.add_argument_group("model (defaults come from the preset)").add_argument
    add("--preset", default="default", choices=PRESETS)
    add("--family", default="auto", choices=("auto", "gaussian", "bernoulli"))
    for name in ("chains", "warmup", "draws", "neighbors", "folds"):
        add(f"--{name}", type=int)
    add("--repeats", type=int, help="how many splits into folds to pool")
    add(
        "--field",
        dest="fields",
        action="append",
        nargs="+",
        metavar="COLUMN",
        help="add a fine field over up to four covariates; may be repeated",
    )
    add("--subset", type=int, help="the most rows that a synthesis is fitted to")
    add("--clip", type=float, help="the least probability that is divided by")
    add("--winsorize", type=float, help="a quantile at which to cap the outcome, such as 0.999")
    add = parser.add_argument_group("output").add_argument
    add(
        "--target",
        default="population",
        choices=("population", "sample"),
        help="sample: give intervals for these very rows",
    )
    add("--sequential", type=int, help="a test's planned rows: add intervals for every look")
    add("--p-values", action="store_const", const=True, help="add p-values and q-values")
    add("--like", type=column_name, help="bound the bias from a confounder as strong as this one")
    add("--json", action="store_true", help="print one JSON object")
    add("--report", type=Path, help="write an HTML page")
    add("--brief", action="store_true", help="leave who benefits out of that page, to save time")
    add("--export", type=Path, help="write all tables to an .xlsx, or the summary to a .csv")
    add("--save", type=Path, help="write the result, for torch_brs.load")
    questions.add_arguments(parser)
    targeting.add_arguments(parser)
    add_run_arguments(parser)


def _check_outputs(options: argparse.Namespace) -> None:
    """Before the fit, so that no work is lost."""
    taken = {options.file.resolve()}
    outputs = [options.report, options.export, options.save]
    outputs += options.effects, options.policy, options.scorer
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise ValueError(f"{path} is the input or another output. Choose another name.")
        check_writable(path)
        taken.add(path.resolve())
    for flag, path in (("--export", options.export), ("--effects", options.effects)):
        suffix = path.suffix.lower() if path else ".csv"
        if suffix not in (".csv", ".xlsx"):
            raise ValueError(f"{flag}'s file type must be '.csv' or '.xlsx'; got {suffix!r}.")
        if suffix == ".xlsx":
            require("openpyxl", "files")


def _outcomes(options: argparse.Namespace) -> list[str]:
    return list(dict.fromkeys([*options.outcome, *filter(None, [options.per])]))


def _check_outcomes(options: argparse.Namespace) -> None:
    if options.outcome == [options.per]:
        raise ValueError("--per names the outcome itself. Name the column to divide it by.")
    if len(_outcomes(options)) > 1 and (targeting.is_asked(options) or options.like):
        raise ValueError(
            "The flags for effects, rules and scorers take one --outcome and no --per, as does "
            "--like. Run each outcome alone."
        )


def _check_text(options: argparse.Namespace) -> None:
    if options.text_model and not options.text:
        raise ValueError("--text-model needs a column to read. Name it with --text.")
    if options.text and options.scorer:
        raise ValueError("A scorer reads only a table, and no text. Leave out --scorer or --text.")
    if options.text and options.preset == "paper":
        raise ValueError("The paper's preset reads no text. Leave out --preset or --text.")


def _read(options: argparse.Namespace) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns in use under the names that the flags give them, and the covariates alone."""
    both = [*_outcomes(options), *filter(None, [options.treatment])]
    both += questions.columns(options)
    sampling = [name for name in (options.weights, options.counts, options.clusters) if name]
    design = [options.propensity] if isinstance(options.propensity, str) else []
    roles = both + sampling + design
    given = {*(options.covariates or ()), *options.text}
    distinct = len(roles) - (
        options.clusters is not None and options.clusters in (options.unit, options.group)
    )
    if len(set(roles)) < distinct or set(both) & given:
        raise ValueError(
            "A column is given two roles. Name the outcome, treatment and instrument only once."
        )
    named = [*roles, *(options.covariates or ()), *options.categorical, *filter(None, [options.by])]
    named += options.text
    ids = [options.id] if options.id else []
    needed = list(dict.fromkeys(named + ids))
    frame = torch_brs.read_table(
        options.file,
        columns=None if options.covariates is None else needed,
        encoding=options.encoding,
        decimal=options.decimal,
        sheet=options.sheet,
        na_values=missing_codes(options.na),
        required=needed,
        verbatim=[name for name in ids if name not in named] + options.text,
        complete=[] if options.missing == "error" else sampling,
    )
    for name in options.categorical:
        frame[name] = frame[name].astype("category")
    if options.covariates is None:
        return frame, frame.drop(columns=roles + ids)
    return frame, frame[list(dict.fromkeys(options.covariates + options.text))]


def _nested(table: pd.DataFrame) -> dict[Any, Any]:
    """The rows as dicts, under each level of the index in turn."""
    if table.index.nlevels == 1:
        return dict(table.to_dict("index"))
    return {key: _nested(rows.droplevel(0)) for key, rows in table.groupby(level=0, sort=False)}


def _document(estimator: BRSDR, by: pd.Series | None, target: str) -> dict[str, Any]:
    sensitivity = estimator.sensitivity()
    several = sensitivity.ndim == 2
    document = {
        "n": estimator.n_,
        "arms": estimator.arms_,
        "covariates": estimator.covariates_,
        "left_out": estimator.left_out_,
        "effects": _nested(estimator.summary(target=target)),
        "target": target,
        "warnings": estimator.warnings_,
        "overlap": _nested(estimator.overlap()),
        "sensitivity": _nested(sensitivity) if several else sensitivity.to_dict(),
        "preset": estimator.preset,
        "seed": estimator.seed_,
    }
    if by is not None:
        groups = estimator.group_effects(by.rename("group"), target=target)
        document["groups"] = groups.reset_index().to_dict("records")
    return document


def _jointly(estimator: BRSDR, options: argparse.Namespace) -> dict[str, pd.DataFrame]:
    """The tables that only several outcomes have."""
    tables = {
        "simultaneous": estimator.summary(estimands="ate", simultaneous=True, target=options.target)
    }
    if options.per:
        try:
            tables["per"] = estimator.summary(per=options.per, target=options.target)
        except ValueError as reason:
            warnings.warn(str(reason), torch_brs.BRSWarning, stacklevel=1)
    return tables


def _tests(estimator: BRSDR, options: argparse.Namespace) -> questions.Shown:
    if not (options.sequential or options.p_values):
        return questions.Shown([], {})
    asked = {"sequential": options.sequential, "p_values": bool(options.p_values)}
    table = estimator.summary(estimands="ate", target=options.target, **asked)
    table = table.drop(columns=["rhat", "ess"])
    title = "Valid at every look:" if options.sequential else "Tests of no effect:"
    text = f"{title}\n{table.to_string(float_format='{:.4g}'.format)}"
    return questions.Shown([text], {"tests": _nested(table)})


def _print_several(
    estimator: BRSDR, by: pd.Series | None, options: argparse.Namespace, more: questions.Shown
) -> None:
    tables = _jointly(estimator, options)
    if options.json:
        fits = {name: estimator.for_outcome(name) for name in estimator.outcomes_}
        documents = {name: _document(fit, by, options.target) for name, fit in fits.items()}
        jointly = {key: _nested(each) for key, each in tables.items()}
        print_json({"outcomes": documents} | jointly | more.document)
        return
    titles = {"simultaneous": "Intervals that all hold at once:", "per": f"Per {options.per}:"}
    print("\n\n".join([estimator.to_text(by, target=options.target), *more.texts]))
    for key, table in tables.items():
        print(f"\n{titles[key]}\n{table.iloc[:, :4].to_string(float_format='{:.4g}'.format)}")


def _print(
    estimator: BRSDR,
    by: pd.Series | None,
    policy: Policy | None,
    options: argparse.Namespace,
    more: questions.Shown,
) -> None:
    if len(estimator.outcomes_) > 1:
        _print_several(estimator, by, options, more)
    elif options.json:
        document = _document(estimator, by, options.target) | more.document
        print_json(document | (targeting.as_document(estimator, policy) if policy else {}))
    else:
        text = "\n\n".join([estimator.to_text(by, target=options.target), *more.texts])
        print(text + (targeting.as_text(estimator, policy) if policy else ""))


def _answer(
    question: questions.Question, fit: Any, by: pd.Series | None, options: argparse.Namespace
) -> None:
    try:
        if options.save:
            fit.save(options.save)
        if options.export:
            fit.export(options.export)
        if options.report:
            fit.report(options.report, by, like=options.like)
        shown = question.show(fit, options).joined(questions.sensitivity(fit, options))
        questions.print_fit(fit, by, options, shown)
    except ValueError:  # whatever fails after the fit, its estimates are not lost
        questions.print_fit(fit, None, options, questions.Shown([], {}))
        raise


def run(options: argparse.Namespace) -> None:
    questions.check_flags(options)
    _check_outcomes(options)
    _check_text(options)
    _check_outputs(options)
    frame, covariates = _read(options)
    model = {name: value for name in MODEL_OPTIONS if (value := getattr(options, name)) is not None}
    model |= run_options(options)
    if options.text:
        read = partial(torch_brs.learners.Text, model=options.text_model)
        model["outcome_learners"] = {f"Text: {name}": read(name) for name in options.text}
    outcomes = _outcomes(options)
    data = {
        "X": covariates,
        "y": frame[outcomes if len(outcomes) > 1 else outcomes[0]],
        "treatment": frame.get(options.treatment),
        "sample_weight": frame.get(options.weights),
        "frequency_weight": frame.get(options.counts),
        "clusters": frame.get(options.clusters),
        "treated": options.treated,
        "control": options.control,
        "event": options.event,
    }
    by = frame.get(options.by)
    design = options.propensity
    data["propensity"] = frame[design] if isinstance(design, str) else design
    if question := questions.asked(options):
        _answer(question, questions.fit(question, options, model, frame, data), by, options)
        return
    estimator = torch_brs.BRSDR(**model).fit(**data)
    try:
        if options.save:
            estimator.save(options.save)
        if options.export:
            estimator.export(options.export, target=options.target)
        policy = targeting.learn_policy(estimator, options)
        if policy and options.policy:
            policy.save(options.policy)
        if options.scorer:
            estimator.scorer().save(options.scorer)
        if policy and options.effects:
            effects = targeting.effects_table(estimator, policy, covariates, frame.get(options.id))
            estimator.export(options.effects, effects)
        if options.report:
            shown = False if options.brief else policy or True
            estimator.report(
                options.report,
                by,
                target=options.target,
                policy=shown,
                per=options.per,
                like=options.like,
            )
        more = _tests(estimator, options).joined(questions.sensitivity(estimator, options))
        _print(estimator, by, policy, options, more)
    except ValueError:  # whatever fails after the fit, its estimates are not lost
        _print(estimator, None, None, options, questions.Shown([], {}))
        raise
