"""Methods that take one data set at a time: a user's function, and an estimator's whole fit."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from inspect import Parameter, signature
from typing import Any

import numpy as np

from torch_brs._support.checks import BRSWarning, listing
from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs.data.columns import label
from torch_brs.data.frames import as_frame
from torch_brs.effects.estimands import ESTIMANDS
from torch_brs.estimators.question import QuestionResult
from torch_brs.simulation.answers import failure, numbers, with_notes
from torch_brs.simulation.measures import USUAL_LEVEL
from torch_brs.simulation.sample import Sample, estimands_of, offered, true_effects, truth_of
from torch_brs.simulation.store import Row

#: The estimands that need conditional effects, and so a whole fit.
CONDITIONAL = "pehe", "regret"
POINT = re.compile(r"(\w+)\(\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*\)")


def points_of_the_curve(estimands: Sequence[str]) -> list[float]:
    found = filter(None, map(POINT.fullmatch, estimands))
    return [float(each[2]) for each in found if each[1] == "curve"]


def further_parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """Those after X, y and the treatment, and whether each must be given."""
    try:
        parameters = list(signature(function).parameters.values())
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}
    first = [each for each in parameters if each.kind < Parameter.VAR_POSITIONAL][:3]
    named = Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY
    return {
        each.name: each.default is Parameter.empty
        for each in parameters
        if each.kind in named and each not in first
    }


def keywords(parameters: dict[str, bool], known: Mapping[str, Any], level: float) -> dict[str, Any]:
    """For a function's ``further_parameters``. Its own default for a level stands at the usual."""
    if parameters.get("level") or level != USUAL_LEVEL:
        known = {"level": level, **known}
    if absent := [name for name, needed in parameters.items() if needed and name not in known]:
        raise TypeError(
            f"The method needs {listing(absent)}, and the design gives {listing(known)}. "
            "Return a Sample that has it, among its extras if fit does not take it."
        )
    return {name: known[name] for name in parameters if name in known}


def _known(parameters: dict[str, bool], sample: Sample, stream: Stream) -> dict[str, Any]:
    """With copies of what the function takes."""
    known = {"rng": stream.generator()} if parameters.get("rng") else {}
    return known | {k: _own(v) if k in parameters else v for k, v in offered(sample).items()}


def _own(part: Any) -> Any:
    """A copy of a table or an array, so that one method cannot spoil it for the next."""
    return part.copy() if hasattr(part, "copy") and hasattr(part, "shape") else part


def _rows(answer: Any, estimand: str, sample: Sample, level: float) -> list[Row]:
    if not isinstance(truth_of(sample, estimand), Mapping):
        return [numbers(answer, level)]
    if not isinstance(answer, Mapping):
        raise ValueError("Where the truth is a dict by arm, a method must return one too.")
    return [{"arm": arm} | numbers(each, level) for arm, each in answer.items()]


def call(
    function: Callable[..., Any],
    parameters: dict[str, bool],
    sample: Sample,
    estimands: Sequence[str],
    stream: Stream,
    level: float,
) -> list[Row]:
    table = [part.copy() if hasattr(part, "copy") else part for part in list(sample)[:3]]
    named = keywords(parameters, _known(parameters, sample, stream), level) if parameters else {}
    return rows_of(function(*table, **named), sample, estimands, level)


def rows_of(result: Any, sample: Sample, estimands: Sequence[str], level: float) -> list[Row]:
    """An answer that names no estimand is one of the first in the design's truth."""
    known = estimands_of(sample)
    if isinstance(result, Mapping) and {str(key) for key in result} & {*estimands, *known}:
        result = {str(key): each for key, each in result.items()}  # a quantile is named by a number
    if not (isinstance(result, Mapping) and result.keys() & {*estimands, *known}):
        result = {known[0]: result}
    return [
        row | {"estimand": name}
        for name in estimands
        if name in result
        for row in _rows(result[name], name, sample, level)
    ]


def split_target(estimand: str) -> tuple[str, str]:
    """From such as "sample att" to its name and its target."""
    name = estimand.removeprefix("sample ")
    return name, "population" if name == estimand else "sample"


def _of_conditional_effects(fit: Any, estimand: str, sample: Sample) -> float:
    if sample.potential_outcomes is None or len(fit.arms_) > 2:
        raise ValueError(f"{estimand!r} needs two arms, and a Sample with potential_outcomes.")
    effects = true_effects(sample)
    if estimand == "pehe":
        predicted = fit.predict(sample.X, inputs=sample.arguments.get("inputs"))
        return float(np.sqrt(np.mean((np.asarray(predicted) - effects) ** 2)))
    chosen = np.asarray(fit.policy().predict(as_frame(sample.X)))
    return float(np.mean(effects.clip(0) - effects * (chosen != fit.arms_[0])))


def _from_row(row: Any) -> dict[str, float]:
    return {"estimate": row["mean"], "se": row["sd"], "lower": row["lower"], "upper": row["upper"]}


def _answer(
    fit: Any, estimand: str, sample: Sample, groups: Callable[..., Any], level: float
) -> Any:
    if estimand in CONDITIONAL:
        return _of_conditional_effects(fit, estimand, sample)
    if isinstance(fit, QuestionResult) and (point := POINT.fullmatch(estimand)):
        return _from_row(fit._point(point[1], float(point[2]), level))
    name, target = split_target(estimand)
    options = {"target": target} if target == "sample" else {}
    if not (match := re.fullmatch(r"([\w.]+)\[(.*)\]", name)):
        if isinstance(truth := truth_of(sample, estimand), Mapping):
            return {arm: fit.effect(name, arm=arm, **options) for arm in truth}
        return fit.effect(name, **options)
    if sample.groups is None or isinstance(truth_of(sample, estimand), Mapping):
        raise ValueError(f"{estimand!r} needs two arms, and a Sample with groups.")
    table = groups(match[1], **options).rename(index=label)
    if match[2] not in table.index:
        raise LookupError(f"No row is in the group {match[2]!r}.")
    return _from_row(table.loc[match[2]])


def _is_answered_by(fit: Any, estimand: str) -> bool:
    """Whether it is of the fit's kind of question at all."""
    name = re.split(r"[\[(]", split_target(estimand)[0])[0]
    if not isinstance(fit, QuestionResult):
        return name in (*ESTIMANDS, *CONDITIONAL)
    is_a_point = bool(fit._caption and POINT.fullmatch(estimand))
    return is_a_point or name in map(label, fit._question.all_meanings)


def ask(
    fit: Any,
    sample: Sample,
    estimands: Sequence[str],
    level: float,
    notes_of: Callable[[str], list[Note]] | None = None,
) -> list[Row]:
    """An estimand that cannot be answered fails alone. By default each has all the fit's notes."""
    rows = []
    by = as_frame(sample.X)[sample.groups] if isinstance(sample.groups, str) else sample.groups
    groups = lru_cache(lambda name, **options: fit.group_effects(by, name, level, **options))
    for name in (name for name in estimands if _is_answered_by(fit, name)):
        try:
            with without_warnings():
                own = _rows(_answer(fit, name, sample, groups, level), name, sample, level)
        except (ValueError, LookupError) as error:
            own = [failure(error)]
        notes = fit.notes_ if notes_of is None else notes_of(name)
        rows += [with_notes(row | {"estimand": name}, notes) for row in own]
    return rows


def without_warnings() -> warnings.catch_warnings[None]:
    """A study's rows hold them."""
    return warnings.catch_warnings(action="ignore", category=BRSWarning)
