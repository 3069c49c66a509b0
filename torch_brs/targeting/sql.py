"""A policy's tree as a CASE expression. It is written in standard SQL, which sqlglot translates.

A comparison with NULL is not true, and so leads to ELSE. Each condition names NULL itself if a
missing value is to go the other way.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_brs._support.checks import one_of
from torch_brs.data.encoder import MISSING_LEVEL
from torch_brs.data.reading_rules import Reading, as_time
from torch_brs.data.spelling import folded
from torch_brs.targeting.rules import Node

DIALECTS = ("sqlite", "duckdb", "postgres", "mysql", "bigquery", "snowflake", "spark")
_OTHER_NAMES = {"postgresql": "postgres"}


def _quoted(text: str, mark: str) -> str:
    if "\x00" in text:
        raise ValueError(f"{text!r} holds a null character, which SQL cannot. Rename it.")
    return mark + text.replace(mark, 2 * mark) + mark


def _literal(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        return _quoted(value, "'")
    if isinstance(value, int) or (value.is_integer() and abs(value) < 2**53):
        return str(int(value))
    # Without an exponent it would be a decimal, which may compare otherwise than a float.
    return repr(value) if "e" in repr(value) else f"{value!r}e0"


def _above_its_float32(threshold: float) -> float:
    """Halfway from the last float32 that prints as no more than it to the next."""
    below = np.float32(threshold)
    if float(str(below)) > threshold:
        below = np.nextafter(below, np.float32(-np.inf))
    return (float(below) + float(np.nextafter(below, np.float32(np.inf)))) / 2


def _time_at_most(column: str, threshold: float, dialect: str | None) -> str:
    limit = _literal(str(as_time(threshold, "date")))
    if dialect == "sqlite":
        return f"JULIANDAY({column}) <= JULIANDAY({limit})"
    if dialect is None:  # as text, since SQLite has no type for it
        return f"REPLACE(CAST({column} AS VARCHAR), 'T', ' ') <= {limit}"
    return f"CAST({column} AS TIMESTAMP) <= CAST({limit} AS TIMESTAMP)"


def _number_at_most(column: str, threshold: float, given_as: str | None) -> str:
    if given_as == "words":
        return f"LOWER(TRIM({column})) = 'false'"
    if given_as == "boolean":
        return f"CAST({column} AS INTEGER) = 0"
    if given_as == "text":
        column = f"CAST(NULLIF(TRIM({column}), '') AS DOUBLE PRECISION)"
    limit = _above_its_float32(threshold) if given_as == "float32" else threshold
    return f"{column} <= {_literal(limit)}"


def _is_missing(column: str, rule: dict[str, Any]) -> str:
    is_text = rule.get("given as") in ("text", "words")
    return f"NULLIF(TRIM({column}), '') IS NULL" if is_text else f"{column} IS NULL"


def _at_most(column: str, threshold: float, rule: dict[str, Any], dialect: str | None) -> list[str]:
    if rule["time"] == "duration":
        raise ValueError(
            f"The rules ask about the duration {rule['name']!r}, for which databases have no "
            "common type. Fit with it as a number of days."
        )
    if rule["time"]:
        holds = _time_at_most(column, threshold, dialect)
    else:
        holds = _number_at_most(column, threshold, rule.get("given as"))
    return [holds, *[_is_missing(column, rule)] * (rule["fill"] <= threshold)]


def _among(column: str, levels: list[str], rule: dict[str, Any]) -> list[str]:
    """Text is matched apart from spaces at its ends and, as in fitting, from its case."""
    given = dict(zip(rule["levels"], rule["values"]))
    values = [given[level] for level in levels if level != MISSING_LEVEL]
    known = [each for level, each in given.items() if level != MISSING_LEVEL]
    literals = list(map(_literal, values))
    read = column
    if any(isinstance(each, str) for each in known):
        texts = [level for level in levels if level != MISSING_LEVEL]
        read = f"TRIM(CAST({column} AS VARCHAR))"
        literals = list(map(_literal, texts + [""] * (MISSING_LEVEL in levels)))
        if len(set(map(folded, given))) == len(given):
            read = f"LOWER({read})"
            # Beyond ASCII, databases differ in what they lower, so both sides go the same way.
            literals = [each.lower() if each.isascii() else f"LOWER({each})" for each in literals]
    listed = [f"{read} IN ({', '.join(literals)})"] if literals else []
    return listed + [f"{column} IS NULL"] * (MISSING_LEVEL in levels)


def _condition(condition: dict[str, Any], reading: Reading, dialect: str | None) -> str:
    rules = {rule["name"]: rule for rule in reading["rules"]}
    if (name := condition["column"]) not in rules:  # the indicator of a missing value
        name = name.removesuffix(f" {MISSING_LEVEL}")
        return _is_missing(_quoted(name, '"'), rules[name]).removesuffix("NULL") + "NOT NULL"
    column = _quoted(name, '"')
    if "among" in condition:
        return " OR ".join(_among(column, condition["among"], rules[name])) or "1 = 0"
    return " OR ".join(_at_most(column, condition["at_most"], rules[name], dialect))


def _lines(node: Node, reading: Reading, dialect: str | None) -> Iterator[str]:
    if "arm" in node:
        yield _literal(node["arm"])
        return
    yield "CASE"
    when = f"WHEN {_condition(node['if'], reading, dialect)} THEN"
    for start, side in ((when, "then"), ("ELSE", "else")):
        first, *rest = _lines(node[side], reading, dialect)
        yield f"  {start} {first}"
        yield from (f"  {line}" for line in rest)
    yield "END"


def expression(tree: Node, reading: Reading, dialect: str | None) -> str:
    if dialect is None:
        return "\n".join(_lines(tree, reading, None))
    import sqlglot  # late, as a policy is mostly applied without it

    name = str(dialect).lower()
    dialect = one_of("dialect", _OTHER_NAMES.get(name, name), DIALECTS)
    standard = "\n".join(_lines(tree, reading, dialect))
    return sqlglot.parse_one(standard, read="postgres").sql(dialect, pretty=True)
