"""The flags of ``fit`` that ask for differences in differences, survival, a dose or quantiles."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import torch_brs
from torch_brs.cli import instrument
from torch_brs.cli.shared import column_name, names_in, print_json

if TYPE_CHECKING:
    import pandas as pd

#: By question, the flags that ask it, by their names in the options. It needs them all.
QUESTIONS = {
    "did": ("unit", "time"),
    "survival": ("event_observed", "horizon"),
    "dose": ("dose",),
    "quantile": ("quantiles",),
}
#: The further flags that only some of them take.
TAKEN = {
    "did": ("treatment", "treated", "event", "control_group", "anticipation"),
    "survival": ("treatment", "treated", "event", "propensity", "at"),
    "dose": ("event", "at"),
    "quantile": ("treatment", "treated", "propensity"),
}
ONLY_FOR_CURVES = "control_group", "anticipation", "at"
COLUMNS = "unit", "time", "event_observed", "dose"


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in names_in(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a panel, for differences in differences").add_argument
    add("--unit", type=column_name, help="a column that names each row's unit")
    add("--time", type=column_name, help="a column of periods: numbers or dates")
    add("--control-group", choices=("never_treated", "not_yet_treated"))
    add("--anticipation", type=int, help="for how many periods a unit may react early")
    add = parser.add_argument_group("survival, a dose or quantiles").add_argument
    add("--event-observed", type=column_name, help="a column: no where --outcome is censored")
    add("--horizon", type=float, help="the last time that is asked about")
    add("--dose", type=column_name, help="a continuous treatment, in the place of --treatment")
    add("--at", type=_numbers, help="the times or doses at which to print the curve")
    add("--quantiles", type=_numbers, help="such as 0.5,0.95")


def _flag(name: str) -> str:
    return instrument.REFUSED.get(name, "--" + name.replace("_", "-"))


def _given(options: argparse.Namespace, names: Any) -> list[str]:
    return [_flag(name) for name in dict.fromkeys(names) if getattr(options, name) is not None]


def question(options: argparse.Namespace) -> str | None:
    return next((name for name, own in QUESTIONS.items() if _given(options, own)), None)


def columns(options: argparse.Namespace) -> list[str]:
    return [name for role in COLUMNS if (name := getattr(options, role))]


def check_flags(options: argparse.Namespace) -> None:
    asked = question(options)
    if asked != "dose" and options.treatment is None:
        raise ValueError("Name the treatment's column with --treatment, or a dose's with --dose.")
    if asked is None:
        if flags := _given(options, ONLY_FOR_CURVES):
            raise ValueError(f"{', '.join(flags)} has no meaning for this fit. Leave that out.")
        return
    needed = [_flag(name) for name in QUESTIONS[asked]]
    if _given(options, QUESTIONS[asked]) != needed:
        raise ValueError(f"{' and '.join(needed)} go together. Give both.")
    others = [name for own in (*QUESTIONS.values(), *TAKEN.values()) for name in own]
    others += [*instrument.REFUSED, "instrument", "offered", "per", "propensity"]
    flags = _given(options, (k for k in others if k not in QUESTIONS[asked] + TAKEN[asked]))
    flags += ["--target sample"] * (options.target == "sample")
    flags += ["a second --outcome"] * (len(set(options.outcome)) > 1)
    if flags:
        raise ValueError(f"{', '.join(flags)} cannot be used with {needed[0]}. Leave that out.")


def fit(
    options: argparse.Namespace, model: dict[str, Any], frame: pd.DataFrame, data: dict[str, Any]
) -> Any:
    """``model`` and ``data`` are what ``BRSDR`` and its ``fit`` would get."""
    arguments = {name: each for name, each in data.items() if each is not None}
    arguments |= {role: frame[name] for role in COLUMNS if (name := getattr(options, role))}
    table = arguments.pop("X"), arguments.pop("y")
    own = {
        name: value
        for name in ("control_group", "anticipation", "horizon", "quantiles")
        if (value := getattr(options, name)) is not None
    }
    estimator = {
        "did": torch_brs.BRSDiD,
        "survival": torch_brs.BRSSurvival,
        "dose": torch_brs.BRSDose,
        "quantile": torch_brs.BRSQuantile,
    }[str(question(options))]
    return estimator(**own, **model).fit(*table, **arguments)


def _tables(fitted: Any, asked: str | None, at: list[float] | None) -> dict[str, pd.DataFrame]:
    if asked == "did":
        return {"event_study": fitted.event_study(), "cohorts": fitted.cohort_effects()}
    return {"curve": fitted.curve() if at is None else fitted.curve(at)}


def print_fit(
    fitted: Any, by: pd.Series | None, options: argparse.Namespace, whole: bool = True
) -> None:
    """Unless ``whole``, only the estimates."""
    asked = question(options)
    tables = _tables(fitted, asked, options.at) if whole else {}
    if not options.json:
        texts = [each.to_string(float_format="{:.4g}".format) for each in tables.values()]
        print("\n\n".join([fitted.to_text(by), *texts]))
        return
    tables["overlap"] = fitted.overlap()
    if by is not None:
        tables["groups"] = fitted.group_effects(by.rename("group"))
    document = {
        "n": fitted.n_,
        "covariates": fitted.covariates_,
        "left_out": fitted.left_out_,
        "effects": fitted.summary().to_dict("index"),
        "warnings": fitted.warnings_,
        "preset": fitted.preset,
        "seed": fitted.seed_,
    }
    document |= {name: each.reset_index().to_dict("records") for name, each in tables.items()}
    if asked == "did":
        document["pre_trends"] = fitted.pre_trends().to_dict()
    if asked == "dose":
        document["support"] = list(fitted.support())
    print_json(document)
