"""``Policy``: a rule for whom to treat, which needs no fit to be applied."""

from __future__ import annotations

import copy
import json
import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import warn_of
from torch_brs._support.documents import opened, read_json
from torch_brs._support.notes import Note
from torch_brs.data.arms import Arms, Label
from torch_brs.data.reading_rules import Reading, read_by
from torch_brs.effects.effect import Effect, describe
from torch_brs.targeting import rules, sql

FORMAT = "torch-brs-policy"
VERSION = 2
#: An ``Effect`` holds its draws by chain. These are independent, and are cut into so many.
CHAINS = 4


def as_effect(name: str, draws: np.ndarray, minimize: bool) -> Effect:
    return Effect(name, draws.reshape(CHAINS, -1).copy(), _lower_is_better=minimize)


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A small tree that gives each person an arm. ``Result.policy`` makes one. Print it to read it.

    Attributes
    ----------
    arms
        The arms' labels, the control first.
    treated_share
        The share of the fitted rows' people whom it puts in an arm other than the control.
    settings
        The ``depth``, ``cost`` by arm, ``budget`` and ``minimize`` that it was learned with.
        Costs that differ by row stand there as their mean, and ``cost_varies`` is then true.
    """

    arms: list[Label]
    treated_share: float
    settings: dict[str, Any]
    _names: dict[str, str]  #: of the outcome and the treatment
    _tree: rules.Node
    _reading: Reading
    _fingerprint: str  #: of the data that it was learned from
    _draws: np.ndarray  #: of its value, and then of each arm's for all

    def _arms_for(self, X: Any, notes: list[Note]) -> pd.Series:
        frame = read_by(self._reading, X, notes)
        labels = pd.Index(self.arms)[rules.arm_places(self._tree, frame, self.arms)]
        return pd.Series(labels, frame.index, name="arm")

    def predict(self, X: Any) -> pd.Series:
        """The arm for each row of ``X``, on its index. A frame needs only the rules' columns."""
        notes: list[Note] = []
        arms = self._arms_for(X, notes)
        warn_of(notes)
        return arms

    @property
    def value(self) -> Effect:
        """The mean outcome if the policy were followed, net of costs.

        It is judged on rows whose outcomes had no part in choosing their arms.
        """
        return as_effect("value", self._draws[0], self.settings["minimize"])

    def gain(self, versus: Any = None) -> Effect:
        """``value`` less that of putting everyone in the arm ``versus``, by default the control.

        It is in the outcome's own direction: with ``minimize``, a good policy's is negative.
        """
        numbered = Arms(self.arms, list(range(len(self.arms))))
        place = 0 if versus is None else numbered.number("versus", versus)
        return as_effect("gain", self._draws[0] - self._draws[1 + place], self.settings["minimize"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """``value``, and the ``gain`` over each arm for all, with intervals at this ``level``."""
        names = ["value", *(f"gain over {arm} for all" for arm in self.arms)]
        draws = np.vstack([self._draws[0], self._draws[0] - self._draws[1:]])
        table = pd.DataFrame(describe(draws, level), pd.Index(names, name="quantity"))
        return table.rename_axis(columns="lower is better") if self.settings["minimize"] else table

    def __repr__(self) -> str:
        return "\n".join(rules.lines(self._tree, self._reading, self._names["treatment"]))

    def to_sql(self, dialect: str | None = None) -> str:
        """A CASE expression, which gives each row of a table its arm.

        The ``dialect`` is "sqlite", "duckdb", "postgres", "mysql", "bigquery", "snowflake" or
        "spark". Without one it is standard SQL, which runs in the first three. Columns must have
        the types that the fit saw. A missing value must be NULL, and a date a date or ISO text.
        """
        return sql.expression(self._tree, self._reading, dialect)

    def to_dict(self) -> dict[str, Any]:
        """All of it as lists, dicts, text and numbers. It holds no row of the data."""
        parts = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        parts["draws"] = self._draws.tolist()
        return {"format": FORMAT, "version": VERSION} | copy.deepcopy(parts)

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Policy:
        """Read the ``document`` that ``to_dict`` gave."""

        def build() -> Policy:
            parts = {field.name: document[field.name.lstrip("_")] for field in fields(cls)}
            parts["_draws"] = np.reshape(parts["_draws"], (1 + len(parts["arms"]), -1))
            rules.check(parts["_tree"], parts["_reading"], parts["arms"])
            return cls(**copy.deepcopy(parts))

        return opened(document, FORMAT, VERSION, build)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``to_dict`` to ``path`` as JSON."""
        write_atomically(path, json.dumps(self.to_dict(), allow_nan=False).encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Policy:
        """Read what ``save`` wrote to ``path``."""
        return cls.from_dict(read_json(path, "a policy"))
