"""A method's answers as rows: one for each estimand and arm, beside its truth."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from torch_brs._support import faults
from torch_brs._support.notes import Note
from torch_brs.data.columns import label
from torch_brs.simulation.measures import critical_value
from torch_brs.simulation.sample import Sample, truth_of
from torch_brs.simulation.store import Row

_KEYS = {"estimate": "estimate", "se": "standard_error", "lower": "lower", "upper": "upper"}


def failure(error: BaseException) -> Row:
    return {"error": faults.describe(error)}


def with_notes(row: Row, notes: Iterable[Note]) -> Row:
    """Their texts and codes come after those that it has."""
    new = [note for note in dict.fromkeys(notes) if note not in row.get("warnings", "")]
    if not new:
        return row
    codes = dict.fromkeys([*row.get("codes", "").split(), *(note.code for note in new)])
    texts = filter(None, [row.get("warnings"), *new])
    return row | {"warnings": " ".join(texts), "codes": " ".join(codes)}


def _extras(given: Any) -> dict[str, float]:
    try:
        return {str(name): float(value) for name, value in given.items()}
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"A method's extras must be a dict of single numbers; got {given!r:.60}."
        ) from None


def _from_dict(answer: Mapping[str, Any], level: float) -> Row:
    if (
        "estimate" not in answer
        or answer.keys() - _KEYS - {"extras"}
        or ("lower" in answer) != ("upper" in answer)
    ):
        raise ValueError(
            "A method's dict must have 'estimate', and may have 'se', 'lower' with 'upper', and "
            f"a dict of 'extras'; got {list(answer)}. Where the truth is by estimand or by arm, so "
            "is its answer."
        )
    row: Row = {_KEYS[key]: float(value) for key, value in answer.items() if key in _KEYS}
    if "extras" in answer:
        row["extras"] = _extras(answer["extras"])
    if not 0 <= row.get("standard_error", 0) < math.inf:
        raise ValueError(f"A standard error must be finite and not negative; got {answer['se']}.")
    if "se" in answer and "lower" not in answer:
        half = critical_value(level) * row["standard_error"]
        row |= {"lower": row["estimate"] - half, "upper": row["estimate"] + half}
    return row


def numbers(answer: Any, level: float) -> Row:
    """From an estimate, (estimate, lower, upper), a dict with ``estimate``, or an ``Effect``."""
    if hasattr(answer, "by_chain"):
        lower, upper = answer.interval(level)
        return {
            "estimate": answer.mean,
            "lower": lower,
            "upper": upper,
            "standard_error": answer.sd,
        }
    if isinstance(answer, Mapping):
        row = _from_dict(answer, level)
    else:
        listed = np.atleast_1d(np.asarray(answer, float)).tolist()
        if len(listed) not in (1, 3):
            raise ValueError(
                "A method must return an estimate, or (estimate, lower, upper), or a dict such as "
                "{'estimate': 1.0, 'se': 0.1}."
            )
        row = dict(zip(("estimate", "lower", "upper"), listed))
    estimate = row["estimate"]
    slack = 1e-9 * abs(estimate)  # for rounding, where an interval ends at the estimate
    lower, upper = row.get("lower", estimate), row.get("upper", estimate)
    if lower > estimate + slack or upper < estimate - slack:
        raise ValueError(
            f"A method returned {(estimate, lower, upper)}, which cannot be (estimate, lower, "
            "upper). To give a standard error, return {'estimate': ..., 'se': ...}."
        )
    return row


def _is_an_answer(row: Row) -> bool:
    """An interval may be unbounded, as that of a method that cannot tell is."""
    bounds = row.get("lower", 0), row.get("upper", 0)
    return math.isfinite(row.get("estimate", 0)) and not any(map(math.isnan, bounds))


def _beside(rows: list[Row], truth: Any) -> list[Row]:
    """One estimand's. Only a truth by arm gives them an ``arm``."""
    if not all(map(_is_an_answer, rows)):
        rows = [
            failure(ArithmeticError("the estimate is not finite, or its interval is undefined"))
        ]
    if not isinstance(truth, Mapping):
        return [{key: each for key, each in rows[0].items() if key != "arm"} | {"truth": truth}]
    by_arm = {label(row["arm"]): row for row in rows if "arm" in row}
    absent = (
        rows[0]
        if rows[0].keys() & {"error", "unanswered"}
        else failure(LookupError("no estimate for this arm"))
    )
    return [
        by_arm.get(label(arm), absent) | {"arm": arm, "truth": effect}
        for arm, effect in truth.items()
    ]


def beside_truth(rows: list[Row], sample: Sample, estimands: Sequence[str]) -> list[Row]:
    """A failure that names no ``estimand`` is that of all. To answer only some is no failure."""
    found = []
    for name in estimands:
        own = [row for row in rows if row.get("estimand", name) == name]
        own = own or [{"unanswered": True}]
        found += [row | {"estimand": name} for row in _beside(own, truth_of(sample, name))]
    return found
