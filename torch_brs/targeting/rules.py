"""A policy's tree as plain data: apply it, check it, and put it into words.

A leaf is {"arm": label}. Any other node is {"if": condition, "then": node, "else": node}, and a
condition is {"column": name, "at_most": number} or {"column": name, "among": levels}.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torch_brs.data.arms import Label
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.reading_rules import Reading, as_time

Node = dict[str, Any]
MOST_DEPTH = 4


def conditions(node: Node) -> Iterator[dict[str, Any]]:
    if "arm" not in node:
        yield node["if"]
        yield from conditions(node["then"])
        yield from conditions(node["else"])


def reading_for(tree: Node, reading: Reading) -> Reading:
    """Of the columns that the tree asks about, and no others."""
    asked = {condition["column"] for condition in conditions(tree)}
    rules = [
        rule
        for rule in reading["rules"]
        if {rule["name"], f"{rule['name']} {MISSING_LEVEL}"} & asked
    ]
    return reading | {"rules": rules}


def arm_places(node: Node, frame: pd.DataFrame, arms: list[Label]) -> np.ndarray:
    """Each row's arm, as its place among the ``arms``. The frame's missing values are filled."""
    if "arm" in node:
        return np.full(len(frame), arms.index(node["arm"]))
    condition = node["if"]
    values = frame[condition["column"]]
    holds = (
        values.isin(condition["among"]) if "among" in condition else values <= condition["at_most"]
    )
    return np.where(holds, *(arm_places(node[side], frame, arms) for side in ("then", "else")))


def _quantity(value: float, time: str | None) -> str:
    if time == "date":
        return str(as_time(value, time)).removesuffix(" 00:00:00")
    number = f"{int(value):,}" if float(value).is_integer() else repr(value)
    return f"{number} days" if time else number


def _in_words(condition: dict[str, Any], reading: Reading) -> tuple[str, str]:
    """The condition, and its opposite."""
    name = condition["column"]
    rule = next((rule for rule in reading["rules"] if rule["name"] == name), None)
    if rule is None:
        name = name.removesuffix(f" {MISSING_LEVEL}")
        return f"{name} is known", f"{name} is missing"
    if "among" in condition:
        others = [level for level in rule["levels"] if level not in condition["among"]]
        return f"{name} is {' or '.join(condition['among'])}", f"{name} is {' or '.join(others)}"
    threshold = _quantity(condition["at_most"], rule["time"])
    words = [f"{name} <= {threshold}", f"{name} > {threshold}"]
    if rule["indicator"]:
        words[rule["fill"] > condition["at_most"]] += " or is missing"
    return words[0], words[1]


def lines(node: Node, reading: Reading, treatment: str) -> Iterator[str]:
    """Nested rules, of which exactly one applies to each row."""
    if "arm" in node:
        yield f"everyone: {treatment} = {node['arm']}"
        return
    for words, branch in zip(_in_words(node["if"], reading), (node["then"], node["else"])):
        if "arm" in branch:
            yield f"if {words}: {treatment} = {branch['arm']}"
        else:
            yield f"if {words}:"
            yield from (f"    {line}" for line in lines(branch, reading, treatment))


def check(node: Node, reading: Reading, arms: list[Label], depth: int = MOST_DEPTH) -> None:
    """Refuse a tree that asks what its ``reading`` cannot answer, as an edited file might."""
    if "arm" in node:
        if node["arm"] not in arms:
            raise ValueError(f"{node['arm']!r} is no arm")
        return
    if depth == 0:
        raise ValueError(f"the tree is deeper than {MOST_DEPTH}")
    condition = node["if"]
    levels = {rule["name"]: rule["levels"] for rule in reading["rules"]}
    levels |= {
        f"{rule['name']} {MISSING_LEVEL}": None for rule in reading["rules"] if rule["indicator"]
    }
    known = levels[condition["column"]]
    if known is None:
        sound = "among" not in condition and np.isfinite(condition["at_most"])
    else:
        sound = set(condition["among"]) <= set(known)
    if not sound:
        raise ValueError(f"the condition on {condition['column']!r} does not fit that column")
    for side in ("then", "else"):
        check(node[side], reading, arms, depth - 1)
