"""The flags of ``fit`` that ask another question than the arms', and what each then prints."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch_brs
from torch_brs.cli.shared import column_name, names_in, print_json

if TYPE_CHECKING:
    import pandas as pd


def _as_text(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.4g}".format)


def _records(table: pd.DataFrame) -> list[Any]:
    return table.reset_index().to_dict("records")


class Shown(NamedTuple):
    """Beside the estimates."""

    texts: list[str]
    document: dict[str, Any]


def _of_tables(fit: Any, tables: dict[str, pd.DataFrame], **more: Any) -> Shown:
    document = {
        name: _records(each) for name, each in (tables | {"overlap": fit.overlap()}).items()
    }
    return Shown(list(map(_as_text, tables.values())), document | more)


def _instrument(fit: Any, at: list[float] | None) -> Shown:
    pieces, compliers = fit.anderson_rubin(), fit.compliers()
    span = " and ".join(f"{lower:.4g} to {upper:.4g}" for lower, upper in pieces)
    texts = [f"Anderson-Rubin 95% set: {span}"]
    if len(compliers):
        texts.append(f"The compliers:\n{_as_text(compliers)}")
    document = {
        "anderson_rubin": list(map(list, pieces)),
        "compliers": compliers.to_dict("index"),
        "overlap": fit.overlap().to_dict("index"),
    }
    return Shown(texts, document)


def _panel(fit: Any, at: list[float] | None) -> Shown:
    tables = {"event_study": fit.event_study(), "cohorts": fit.cohort_effects()}
    return _of_tables(fit, tables, pre_trends=fit.pre_trends().to_dict())


def _curve(fit: Any, at: list[float] | None) -> Shown:
    return _of_tables(fit, {"curve": fit.curve() if at is None else fit.curve(at)})


def _dose(fit: Any, at: list[float] | None) -> Shown:
    return _of_tables(fit, {"curve": fit.curve(at)}, support=list(fit.support()))


class Question(NamedTuple):
    """Flags go by their names in the options."""

    estimator: str
    needs: tuple[str, ...]  #: any of these asks it
    takes: tuple[str, ...]  #: of the flags that not all questions take
    show: Callable[[Any, list[float] | None], Shown]


ARMS = "treatment", "treated", "control"
QUESTIONS = (
    Question("BRSDiD", ("unit", "time"), (*ARMS, "event", "control_group", "anticipation"), _panel),
    Question(
        "BRSSurvival", ("event_observed", "horizon"), (*ARMS, "event", "propensity", "at"), _curve
    ),
    Question("BRSDose", ("dose",), ("event", "at"), _dose),
    Question("BRSQuantile", ("quantiles",), (*ARMS, "propensity"), _curve),
    Question(
        "BRSInstrument", ("instrument",), (*ARMS, "event", "propensity", "offered"), _instrument
    ),
)
ONLY_FOR_ARMS = "effects", "policy", "scorer", "depth", "cost", "budget", "minimize", "per"
COLUMNS = "unit", "time", "event_observed", "dose", "instrument"
#: Those that go to the estimator, and not to its ``fit``.
OPTIONS = "control_group", "anticipation", "horizon", "quantiles"


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in names_in(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("an instrument").add_argument
    add("--instrument", type=column_name, help="a yes/no column, such as an offer of the treatment")
    add("--offered", help="the instrument's label for yes, unless it is 1, True or yes")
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
    return "--lower-is-better" if name == "minimize" else "--" + name.replace("_", "-")


def _given(options: argparse.Namespace, names: Iterable[str]) -> list[str]:
    return [_flag(name) for name in dict.fromkeys(names) if getattr(options, name) is not None]


def asked(options: argparse.Namespace) -> Question | None:
    return next((each for each in QUESTIONS if _given(options, each.needs)), None)


def columns(options: argparse.Namespace) -> list[str]:
    return [name for role in COLUMNS if (name := getattr(options, role))]


def check_flags(options: argparse.Namespace) -> None:
    question = asked(options)
    if options.treatment is None and (question is None or "treatment" in question.takes):
        raise ValueError("Name the treatment's column with --treatment, or a dose's with --dose.")
    if question is None:
        if options.offered is not None:
            raise ValueError("--offered names a label of the instrument. Give --instrument too.")
        if flags := _given(options, ("control_group", "anticipation", "at")):
            raise ValueError(f"{', '.join(flags)} has no meaning for this fit. Leave that out.")
        return
    needed = list(map(_flag, question.needs))
    if _given(options, question.needs) != needed:
        raise ValueError(f"{' and '.join(needed)} go together. Give both.")
    others = [*(name for each in QUESTIONS for name in each.needs + each.takes), *ONLY_FOR_ARMS]
    flags = _given(options, (k for k in others if k not in question.needs + question.takes))
    flags += ["--target sample"] * (options.target == "sample")
    flags += ["a second --outcome"] * (len(set(options.outcome)) > 1)
    if flags:
        raise ValueError(f"{', '.join(flags)} cannot be used with {needed[0]}. Leave that out.")


def fit(
    question: Question,
    options: argparse.Namespace,
    model: dict[str, Any],
    frame: pd.DataFrame,
    data: dict[str, Any],
) -> Any:
    """``model`` and ``data`` are what ``BRSDR`` and its ``fit`` would get."""
    data = data | {"offered": options.offered}
    arguments = {name: each for name, each in data.items() if each is not None}
    arguments |= {role: frame[name] for role in COLUMNS if (name := getattr(options, role))}
    table = arguments.pop("X"), arguments.pop("y")
    own = {name: value for name in OPTIONS if (value := getattr(options, name)) is not None}
    return getattr(torch_brs, question.estimator)(**own, **model).fit(*table, **arguments)


def print_fit(fitted: Any, by: pd.Series | None, options: argparse.Namespace, shown: Shown) -> None:
    if not options.json:
        print("\n\n".join([fitted.to_text(by), *shown.texts]))
        return
    document = {
        "n": fitted.n_,
        "covariates": fitted.covariates_,
        "left_out": fitted.left_out_,
        "effects": fitted.summary().to_dict("index"),
        "warnings": fitted.warnings_,
        "preset": fitted.preset,
        "seed": fitted.seed_,
    }
    if by is not None:
        document["groups"] = _records(fitted.group_effects(by.rename("group")))
    print_json(document | shown.document)
