"""Check and encode many tables of plain numbers at once, as a study's later data sets are.

``prepare`` also reviews what kind of table it has: a panel, repeated people, a covariate made from
the outcome. A design's first data set answers that for all. Here only the values are checked, and a
table that ``prepare`` might change, refuse or remark on is left to it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torch_brs.data.columns import as_printed
from torch_brs.data.embedding_columns import FEWEST_COLUMNS
from torch_brs.data.encoder import Encoder, Rule, with_room
from torch_brs.data.limits import FEW_UNITS
from torch_brs.data.missing_codes import may_hold_codes
from torch_brs.data.outliers import UNBOUNDED, may_be_wild
from torch_brs.data.study import Study

#: Two columns that correlate more than this may be copies.
NEARLY_ONE = 0.999
#: The full check of a longer table takes little of its fit's time.
MOST_ROWS = 20_000


class Table(NamedTuple):
    X: Any
    y: Any
    treatment: Any

    @property
    def form(self) -> tuple[Any, ...] | None:
        """``None`` unless its parts are arrays of numbers, or X is a frame of floats."""
        X, names = self.X, None
        if isinstance(X, pd.DataFrame):
            if set(X.dtypes) != {np.dtype(float)} or not X.index.equals(pd.RangeIndex(len(X))):
                return None
            X, names = X.to_numpy(), tuple(X.columns)
        parts = X, self.y, self.treatment
        if not all(type(each) is np.ndarray and each.dtype.kind in "biuf" for each in parts):
            return None
        if X.ndim != 2 or not self.y.shape == self.treatment.shape == X.shape[:1]:
            return None
        return names, X.shape, *(each.dtype.str for each in parts)


class Pattern(NamedTuple):
    """A table that was checked in full and needed nothing, which others may follow."""

    form: tuple[Any, ...]
    study: Study

    @classmethod
    def of(cls, table: Table, study: Study) -> Pattern | None:
        is_plain = (
            not study.notes
            and not study.arms.several
            and study.bounds == UNBOUNDED
            and study.values.shape == np.shape(table.X)
            and study.values.shape[1] < FEWEST_COLUMNS
            and len(study.y) <= MOST_ROWS
        )
        return cls(table.form, study) if is_plain and table.form else None


def _numbers(arrays: Sequence[Any]) -> np.ndarray:
    stacked = np.stack(arrays)
    if stacked.dtype == np.float32:
        return as_printed(stacked.flatten()).reshape(stacked.shape)
    return stacked.astype(float, copy=False)


def _is_in_order(columns: np.ndarray, ordered: np.ndarray, z: np.ndarray, family: str) -> Any:
    """(table,). ``columns`` (table, column, row) has the covariates, and then the outcome."""
    is_treated = z == 1
    is_two_arms = (is_treated | (z == 0)).all(-1)
    smaller_arm = np.minimum(is_treated.sum(-1), (~is_treated).sum(-1))
    is_finite = (np.abs(ordered[..., [0, -1]]) < 1e100).all((1, 2))
    y = columns[:, -1]
    is_of_the_family = ((y == 0) | (y == 1)).all(-1) == (family == "bernoulli")
    arms = is_treated[:, None], ~is_treated[:, None]
    lows = [np.where(inside, columns, np.inf).min(-1) for inside in arms]
    highs = [np.where(inside, columns, -np.inf).max(-1) for inside in arms]
    overlaps = np.maximum(*lows) < np.minimum(*highs)  # which no constant does
    centred = columns - columns.mean(-1, keepdims=True)
    unit = centred / np.linalg.norm(centred, axis=-1, keepdims=True)
    is_a_copy = (np.abs(unit[:, :-1] @ unit[:, -1, :, None]) > NEARLY_ONE).any((1, 2))
    is_ordinary = (overlaps & ~may_be_wild(ordered) & ~may_hold_codes(columns)).all(-1)
    has_arms = is_two_arms & (smaller_arm >= FEW_UNITS)
    return has_arms & is_finite & is_of_the_family & is_ordinary & ~is_a_copy


def _study(
    pattern: Study, table: Table, columns: np.ndarray, ordered: np.ndarray, z: np.ndarray
) -> Study:
    x, rows = columns[:-1], len(z)
    medians = ((ordered[:-1, rows // 2] + ordered[:-1, (rows - 1) // 2]) / 2).tolist()
    spans = ordered[:-1, [0, -1]].tolist()
    described = list(zip(pattern.encoder.names, medians, spans))
    encoder = Encoder(
        rules=tuple(
            Rule(name, None, fill, False, with_room(*span)) for name, fill, span in described
        ),
        centre=x.mean(1),
        scale=x.std(1),
        amounts=frozenset(name for name, fill, span in described if fill > 0 and span[0] >= 0),
    )
    own_columns = pattern.own_columns
    if own_columns is not None and own_columns.shape[1]:
        own_columns = pd.DataFrame(table.X, own_columns.index, own_columns.columns)
    return replace(
        pattern,
        frame=pd.DataFrame(x.T, pattern.frame.index, pattern.frame.columns, copy=False),
        values=np.ascontiguousarray((x.T - encoder.centre) / encoder.scale),
        encoder=encoder,
        y=columns[-1],
        z=z.astype(np.int64),
        notes=[],
        rules=tuple(rule | {"fill": fill} for rule, fill in zip(pattern.rules, medians)),
        own_columns=own_columns,
    )


def read_like(pattern: Pattern, tables: dict[int, Table]) -> dict[int, Study]:
    """What ``prepare`` would give, for those of the ``tables`` that follow the ``pattern``."""
    tables = {key: each for key, each in tables.items() if each.form == pattern.form}
    if not tables:
        return {}
    X, y, z = map(_numbers, zip(*tables.values()))
    columns = np.ascontiguousarray(np.concatenate([X.transpose(0, 2, 1), y[:, None]], 1))
    ordered = np.sort(columns)
    with np.errstate(all="ignore"):  # from values that are not finite, or constant
        is_in_order = _is_in_order(columns, ordered, z, pattern.study.family)
    return {
        key: _study(pattern.study, table, columns[k], ordered[k], z[k])
        for k, (key, table) in enumerate(tables.items())
        if is_in_order[k]
    }
