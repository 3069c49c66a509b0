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

    def joined(self, other: Shown) -> Shown:
        return Shown(self.texts + other.texts, self.document | other.document)


def _of_tables(fit: Any, tables: dict[str, pd.DataFrame], **more: Any) -> Shown:
    document = {
        name: _records(each) for name, each in (tables | {"overlap": fit.overlap()}).items()
    }
    return Shown(list(map(_as_text, tables.values())), document | more)


def _instrument(fit: Any, options: argparse.Namespace) -> Shown:
    pieces = fit.anderson_rubin()
    compliers = fit.compliers() if "late" in fit.summary().index else fit.summary().iloc[:0]
    span = " and ".join(f"{lower:.4g} to {upper:.4g}" for lower, upper in pieces)
    texts = [f"Anderson-Rubin 95% set: {span or 'empty'}"]
    if len(compliers):
        texts.append(f"The compliers:\n{_as_text(compliers)}")
    document = {
        "anderson_rubin": list(map(list, pieces)),
        "compliers": compliers.to_dict("index"),
        "overlap": fit.overlap().to_dict("index"),
    }
    return Shown(texts, document)


def _panel(fit: Any, options: argparse.Namespace) -> Shown:
    event_study = fit.event_study(window=options.window, balanced=bool(options.balanced))
    tables = {"event_study": event_study, "cohorts": fit.cohort_effects()}
    if len(bounds := fit.trend_bounds()):
        tables["trend_bounds"] = bounds
    return _of_tables(fit, tables, pre_trends=fit.pre_trends().to_dict())


def _curve(fit: Any, options: argparse.Namespace) -> Shown:
    return _of_tables(fit, {"curve": fit.curve() if options.at is None else fit.curve(options.at)})


def _dose(fit: Any, options: argparse.Namespace) -> Shown:
    return _of_tables(fit, {"curve": fit.curve(options.at)}, support=list(fit.support()))


def _nothing_more(fit: Any, options: argparse.Namespace) -> Shown:
    return Shown([], {})


def sensitivity(fit: Any, options: argparse.Namespace) -> Shown:
    """If a confounder was supposed."""
    if options.like is None:
        return Shown([], {})
    found = fit.sensitivity(like=options.like)
    table = found.to_frame().T if found.ndim == 1 else found
    text = f"With a confounder as strong as {options.like}:\n{_as_text(table)}"
    return Shown(
        [text], {"sensitivity": found.to_dict() if found.ndim == 1 else found.to_dict("index")}
    )


class Question(NamedTuple):
    """Flags go by their names in the options."""

    estimator: str
    needs: tuple[str, ...]  #: any of these asks it
    takes: tuple[str, ...]  #: of the flags that not all questions take
    show: Callable[[Any, argparse.Namespace], Shown]


ARMS = "treatment", "treated", "control"
OF_DIFFERENCES = *ARMS, "event", "control_group", "anticipation", "window", "balanced"
OF_SURVIVAL = *ARMS, "event", "propensity", "at", "censored", "entry", "among"
OF_INSTRUMENTS = *ARMS, "event", "propensity", "offered", "winsorize"
QUESTIONS = (
    Question("BRSDiD", ("unit", "time"), OF_DIFFERENCES, _panel),
    Question("BRSDiD", ("group", "time"), OF_DIFFERENCES, _panel),
    Question("BRSSurvival", ("event_observed", "horizon"), OF_SURVIVAL, _curve),
    Question("BRSDose", ("dose",), ("event", "at", "winsorize"), _dose),
    Question("BRSQuantile", ("quantiles",), (*ARMS, "propensity"), _curve),
    Question("BRSInstrument", ("instrument",), OF_INSTRUMENTS, _instrument),
    Question("BRSFunctional", ("shift",), ("event", "add", "multiply", "winsorize"), _nothing_more),
    Question("BRSFunctional", ("derivative",), ("event", "winsorize"), _nothing_more),
)
#: Those that the arms' own question takes too.
FOR_ARMS = *ARMS, "event", "propensity", "winsorize"
ONLY_FOR_ARMS = (
    "effects",
    "policy",
    "scorer",
    "depth",
    "cost",
    "budget",
    "minimize",
    "per",
    "sequential",
    "p_values",
)
COLUMNS = "unit", "group", "time", "event_observed", "entry", "dose"
#: Those that go to the estimator, and not to its ``fit``.
OPTIONS = "control_group", "anticipation", "horizon", "quantiles", "among"


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in names_in(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("an instrument").add_argument
    add("--instrument", type=column_name, action="append", help="give it again for more")
    add("--offered", help="the instrument's label for yes, unless it is 1, True or yes")
    add = parser.add_argument_group("differences in differences").add_argument
    add("--unit", type=column_name, help="a column that names each row's unit")
    add("--group", type=column_name, help="in its place, if each period has other people")
    add("--time", type=column_name, help="a column of periods: numbers or dates")
    add("--control-group", choices=("never_treated", "not_yet_treated"))
    add("--anticipation", type=int, help="for how many periods a unit may react early")
    add("--window", type=_numbers, help="the event study's first and last period: --window=-3,2")
    add("--balanced", action="store_const", const=True, help="only cohorts that span the window")
    add = parser.add_argument_group("survival, a dose or quantiles").add_argument
    add("--event-observed", type=column_name, help="a column: no where --outcome is censored")
    add("--horizon", type=float, help="the last time that is asked about")
    add("--censored", help="of a status with competing events, the label for none")
    add("--entry", type=column_name, help="a column of the times from which rows were followed")
    add("--among", help="the arm on whose rows the effect is wanted, such as treated")
    add("--dose", type=column_name, help="a continuous treatment, in the place of --treatment")
    add("--at", type=_numbers, help="the times or doses at which to print the curve")
    add("--quantiles", type=_numbers, help="such as 0.5,0.95")
    add = parser.add_argument_group("a shift or a derivative").add_argument
    add("--shift", type=column_name, help="a column to change in every row")
    add("--add", type=float, help="what to add to it")
    add("--multiply", type=float, help="what to multiply it by")
    add("--derivative", type=column_name, help="a column in which to average the derivative")


def _flag(name: str) -> str:
    return "--lower-is-better" if name == "minimize" else "--" + name.replace("_", "-")


def _given(options: argparse.Namespace, names: Iterable[str]) -> list[str]:
    return [_flag(name) for name in dict.fromkeys(names) if getattr(options, name) is not None]


def asked(options: argparse.Namespace) -> Question | None:
    """The first of which most flags are given."""
    best = max(QUESTIONS, key=lambda each: len(_given(options, each.needs)))
    return best if _given(options, best.needs) else None


def columns(options: argparse.Namespace) -> list[str]:
    named = [getattr(options, role) for role in (*COLUMNS, "shift", "derivative")]
    return [*filter(None, named), *(options.instrument or ())]


def check_flags(options: argparse.Namespace) -> None:
    question = asked(options)
    if options.treatment is None and (question is None or "treatment" in question.takes):
        raise ValueError("Name the treatment's column with --treatment, or a dose's with --dose.")
    if question is None:
        if options.offered is not None:
            raise ValueError("--offered names a label of the instrument. Give --instrument too.")
        if flags := _given(
            options, (k for each in QUESTIONS for k in each.takes if k not in FOR_ARMS)
        ):
            raise ValueError(f"{', '.join(flags)} has no meaning for this fit. Leave that out.")
        return
    needed = list(map(_flag, question.needs))
    if _given(options, question.needs) != needed:
        raise ValueError(f"{' and '.join(needed)} go together. Give both.")
    if options.shift and not _given(options, ("add", "multiply")):
        raise ValueError("--shift needs the change, as --add 1 or --multiply 1.1. Give one.")
    others = [*(name for each in QUESTIONS for name in each.needs + each.takes), *ONLY_FOR_ARMS]
    flags = _given(options, (k for k in others if k not in question.needs + question.takes))
    flags += ["--target sample"] * (options.target == "sample")
    flags += ["a second --outcome"] * (len(set(options.outcome)) > 1)
    if flags:
        raise ValueError(f"{', '.join(flags)} cannot be used with {needed[0]}. Leave that out.")


def _functional(options: argparse.Namespace) -> Any:
    if options.derivative:
        return torch_brs.functionals.derivative(options.derivative)
    times = 1.0 if options.multiply is None else options.multiply
    return torch_brs.functionals.shift(options.shift, options.add or 0.0, times)


def fit(
    question: Question,
    options: argparse.Namespace,
    model: dict[str, Any],
    frame: pd.DataFrame,
    data: dict[str, Any],
) -> Any:
    """``model`` and ``data`` are what ``BRSDR`` and its ``fit`` would get."""
    data = data | {"offered": options.offered, "censored": options.censored}
    if options.instrument:
        data["instrument"] = frame[options.instrument]
    arguments = {name: each for name, each in data.items() if each is not None}
    arguments |= {role: frame[name] for role in COLUMNS if (name := getattr(options, role))}
    own = {name: value for name in OPTIONS if (value := getattr(options, name)) is not None}
    if changed := options.shift or options.derivative:
        arguments["X"] = arguments["X"].assign(**{changed: frame[changed]})
        own["functional"] = _functional(options)
    table = arguments.pop("X"), arguments.pop("y")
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
