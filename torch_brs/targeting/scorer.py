"""``Scorer``: a small network that follows a fit's conditional effects. It needs no torch."""

from __future__ import annotations

import copy
import json
import os
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from torch_brs._support.atomic import write_atomically
from torch_brs._support.checks import warn_of
from torch_brs._support.documents import opened, read_json
from torch_brs._support.notes import Note
from torch_brs.data.arms import Label
from torch_brs.data.encoder import Rule
from torch_brs.targeting.scorer_inputs import ScorerInputs

FORMAT = "torch-brs-scorer"
VERSION = 2
#: So many rows go through the network together, and stay in the cache.
ROWS_AT_ONCE = 2048


def _checksum(document: Mapping[str, Any]) -> str:
    """A changed digit would otherwise give other scores without a sign."""

    def canonical(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: canonical(each) for key, each in value.items() if key != "checksum"}
        if isinstance(value, list):
            return list(map(canonical, value))
        return float(value) + 0.0 if type(value) in (int, float) else value

    return f"{zlib.crc32(json.dumps(canonical(document), sort_keys=True).encode()):08x}"


def sealed(parts: Mapping[str, Any]) -> dict[str, Any]:
    document = {"format": FORMAT, "version": VERSION, **parts}
    return document | {"checksum": _checksum(document)}


class Scorer:
    """A fit's conditional effects, to deploy. ``BRSDR.scorer`` makes one.

    It holds no row of the data and no pickle, and needs only NumPy, SciPy and pandas.

    Attributes
    ----------
    arms
        The arms' labels, the control first.
    columns
        The covariates that it reads.
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self._document = document
        self.arms: list[Label] = list(document["arms"])
        covariates = document["covariates"]
        rules = [
            replace(Rule.from_plain(each), bounds=tuple(each["bounds"])) for each in covariates
        ]
        self.columns = [rule.name for rule in rules]
        self._inputs = ScorerInputs(rules, covariates, document["given"], document["strict"])
        self._layers = [
            (np.array(each["weight"], np.float32), np.array(each["bias"], np.float32))
            for each in document["layers"]
        ]
        self._centre, self._scale = (np.array(document[k], float) for k in ("centre", "scale"))
        self._limit = 1.0 if document["is_risk"] else np.inf
        if self._effects(np.zeros((1, self._inputs.width))).shape != (1, len(self.arms) - 1):
            raise ValueError("its network does not give an effect for each arm")

    def _effects(self, features: np.ndarray) -> np.ndarray:
        """(row, arm but the control)."""
        hidden = features.astype(np.float32)
        for weight, bias in self._layers[:-1]:
            hidden = hidden @ weight
            hidden += bias
            np.maximum(hidden, 0, out=hidden)
        weight, bias = self._layers[-1]
        return (self._centre + self._scale * (hidden @ weight + bias)).clip(
            -self._limit, self._limit
        )

    def _predict(self, X: Any, notes: list[Note]) -> Any:
        others = self.arms[1:]
        if isinstance(X, Mapping) and all(is_scalar(X[k]) for k in X.keys() & self.columns or X):
            one = self._effects(self._inputs.of_one(X, notes))[0].tolist()
            return dict(zip(others, one)) if len(others) > 1 else one[0]
        if isinstance(X, pd.DataFrame) and len(X) == 1 and X.columns.is_unique:
            row = dict(zip(map(str, X.columns), X.to_numpy(object)[0]))
            index, effects = X.index, self._effects(self._inputs.of_one(row, notes))
        else:
            index, blocks = self._inputs.of_many(X, ROWS_AT_ONCE, notes)
            effects = np.concatenate(list(map(self._effects, blocks)))
        if len(others) > 1:
            return pd.DataFrame(effects, index, pd.Index(others, name="arm"))
        return pd.Series(effects[:, 0], index, name="effect")

    def predict(self, X: Any) -> Any:
        """The conditional effect at each row of ``X``, as ``BRSDR.predict`` gives it.

        A dict of single values is one row, and gets a number or, with several arms, a dict of them.
        """
        notes: list[Note] = []
        effects = self._predict(X, notes)
        warn_of(notes)
        return effects

    @property
    def fidelity(self) -> pd.DataFrame:
        """How closely it follows the fit's ``predict``, at fitted rows that it did not learn from.

        For each arm, ``rmse`` and ``largest`` are of the differences, and ``sd`` is that of the
        fit's own predictions. All are in the outcome's units.
        """
        return pd.DataFrame(self._document["fidelity"], pd.Index(self.arms[1:], name="arm"))

    def __repr__(self) -> str:
        names = self._document["names"]
        what = f"Scorer of the effect of {names['treatment']} on {names['outcome']}"
        fidelity = self.fidelity.to_string(float_format="{:.3g}".format)
        return f"{what}, from {len(self.columns)} covariates. Against predict:\n{fidelity}"

    def to_dict(self) -> dict[str, Any]:
        """All of it as lists, dicts, text and numbers."""
        return copy.deepcopy(self._document)

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Scorer:
        """Read the ``document`` that ``to_dict`` gave."""

        def build() -> Scorer:
            if document["checksum"] != _checksum(document):
                raise ValueError("its checksum does not match")
            return cls(copy.deepcopy(document))

        return opened(document, FORMAT, VERSION, build)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``to_dict`` to ``path`` as JSON."""
        text = json.dumps(self._document, allow_nan=False, separators=(",", ":"))
        write_atomically(path, text.encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Scorer:
        """Read what ``save`` wrote to ``path``."""
        return cls.from_dict(read_json(path, "a scorer"))
