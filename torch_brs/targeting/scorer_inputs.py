"""New rows as a scorer's network reads them. The fit's own rules fill and check them.

The numbers come first, each as asinh((x − centre)/scale), which keeps a long tail in reach. Then
come the indicators of missing values, and then those of each category's levels. A level that was
never seen gets all levels' shares in their place, and so is an average one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.notes import Note
from torch_brs.data.encoder import Encoder, Rule, report_missing
from torch_brs.data.new_rows import new_columns
from torch_brs.data.spelling import match_columns

_PLAIN_NUMBERS = float, int, bool, np.float64, np.float32, np.int64, np.int32


class ScorerInputs:
    """``described`` has each number's ``centre`` and ``scale``, and a category's ``shares``."""

    def __init__(
        self, rules: Sequence[Rule], described: Sequence[Any], given: list[str], strict: bool
    ) -> None:
        self.encoder = Encoder(tuple(rules), np.zeros(1), np.ones(1))
        self.given = given
        self.strict = strict
        self.numbers = [rule for rule in rules if rule.levels is None]
        self.categories = [rule for rule in rules if rule.levels is not None]
        by_name = {each["name"]: each for each in described}
        self.centre, self.scale = (
            np.array([by_name[rule.name][key] for rule in self.numbers], float)
            for key in ("centre", "scale")
        )
        self.indicated = np.flatnonzero([rule.indicator for rule in self.numbers])
        self.shares = [np.array(by_name[rule.name]["shares"], float) for rule in self.categories]
        self.code_of = [
            {value: code for code, value in enumerate(by_name[rule.name]["values"])}
            for rule in self.categories
        ]
        self.width = len(self.numbers) + len(self.indicated) + sum(map(len, self.shares))

    def features(self, numbers: np.ndarray, missing: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """From filled ``numbers`` (number, row), where they were ``missing``, and levels' codes."""
        count = len(numbers)
        features = np.zeros((numbers.shape[1], self.width), np.float32)
        features[:, :count] = np.arcsinh(
            ((numbers.T - self.centre) / self.scale).astype(np.float32)
        )
        first = count + len(self.indicated)
        features[:, count:first] = missing[self.indicated].T
        rows = np.arange(len(features))
        for own, shares in zip(codes, self.shares):
            block = features[:, first : first + len(shares)]
            block[rows, own] = 1
            if own.min() < 0:
                block[own < 0] = shares
            first += len(shares)
        return features

    def read(self, frame: pd.DataFrame, notes: list[Note]) -> tuple[np.ndarray, ...]:
        """The arguments of ``features``."""
        columns = {rule.name: rule.read(frame[rule.name], notes) for rule in self.encoder.rules}
        report_missing(columns, self.strict, notes)
        missing = np.zeros((len(self.numbers), len(frame)), bool)
        numbers = np.zeros(missing.shape)
        for k, rule in enumerate(self.numbers):
            missing[k] = np.isnan(columns[rule.name])
            numbers[k] = rule.filled(columns[rule.name], notes).clip(*rule.bounds)
        codes = [rule.codes(columns[rule.name], notes) for rule in self.categories]
        return numbers, missing, np.array(codes, int).reshape(len(codes), len(frame))

    def of_many(
        self, X: Any, step: int, notes: list[Note]
    ) -> tuple[pd.Index, Iterator[np.ndarray]]:
        """Their index, and their features for so many rows at a time."""
        frame = new_columns(self.encoder, self.given, X, notes)
        parts = self.read(frame, notes)
        starts = range(0, len(frame), step)
        blocks = (self.features(*(part[:, k : k + step] for part in parts)) for k in starts)
        return frame.index, blocks

    def of_one(self, row: Mapping[str, Any], notes: list[Note]) -> np.ndarray:
        """As ``of_many``, but only a value that is out of the ordinary goes through pandas."""
        names = self.encoder.names
        if not all(name in row for name in names):
            found = match_columns(names, list(map(str, row)), notes)
            row = {name: row[found[name]] for name in names}
        read: dict[str, Any] = {}

        def by_rule(rule: Rule) -> Any:
            value = row[rule.name]
            if rule.levels is None and (
                value is None or type(value) in _PLAIN_NUMBERS and value != value
            ):
                read[rule.name] = np.array([np.nan])
            else:
                read[rule.name] = rule.read(pd.Series([value]), notes)
            return read[rule.name]

        numbers = np.zeros((len(self.numbers), 1))
        missing = np.zeros(numbers.shape, bool)
        for k, rule in enumerate(self.numbers):
            value = row[rule.name]
            if (
                type(value) in _PLAIN_NUMBERS
                and not rule.date
                and rule.bounds[0] <= value <= rule.bounds[1]
            ):
                numbers[k] = value
            else:
                missing[k] = np.isnan(by_rule(rule))
                numbers[k] = rule.filled(read[rule.name], notes).clip(*rule.bounds)
        codes = np.zeros((len(self.categories), 1), int)
        for k, (rule, code_of) in enumerate(zip(self.categories, self.code_of)):
            value = row[rule.name]
            is_known = type(value) in (str, int, float) and value in code_of
            codes[k] = code_of[value] if is_known else rule.codes(by_rule(rule), notes)
        report_missing(read, self.strict, notes)
        return self.features(numbers, missing, codes)
