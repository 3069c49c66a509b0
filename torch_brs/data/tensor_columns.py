"""A table's columns as a user's functional reads and changes them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.checks import listing, suggestion
from torch_brs.data.columns import as_binary, is_yes_no, label
from torch_brs.data.encoder import typed


class Labels:
    """A category. It can be compared with a label, and changed where a condition holds."""

    def __init__(self, name: str, codes: Tensor, levels: list[str]) -> None:
        self.name = name
        self.codes = codes  #: as floats, with NaN where it is missing
        self.levels = levels

    def code(self, wanted: Any) -> int:
        if label(wanted) not in self.levels:
            raise ValueError(f"{self.name!r} has no label {wanted!r}, only {listing(self.levels)}.")
        return self.levels.index(label(wanted))

    def __eq__(self, wanted: Any) -> Tensor:  # type: ignore[override]
        return self.codes == self.code(wanted)

    def __ne__(self, wanted: Any) -> Tensor:  # type: ignore[override]
        return ~(self == wanted)

    def isin(self, wanted: Iterable[Any]) -> Tensor:
        return torch.isin(self.codes, torch.tensor(list(map(self.code, wanted))))

    def where(self, condition: Tensor, other: Any) -> Labels:
        """Its own labels where the ``condition`` holds, and the label ``other`` elsewhere."""
        return Labels(self.name, self.codes.where(condition, self.code(other)), self.levels)

    def _refuse(self, _: Any) -> NoReturn:
        raise ValueError(
            f"{self.name!r} has the labels {listing(self.levels)}, and is no number. Compare it "
            "with one of them, or set it to one."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse


class Columns(dict[str, Any]):
    """By name, tensors of float64 or ``Labels``. A yes/no column is of ones and zeros."""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Columns:
        found = cls()
        for name, values in typed(frame, [])[0].items():
            if isinstance(values, pd.Categorical):
                labels = pd.Series(values)
                if len(values.categories) != 2 or not is_yes_no(labels):
                    codes = torch.from_numpy(np.where(values.codes < 0, np.nan, values.codes))
                    found[name] = Labels(name, codes, list(values.categories))
                    continue
                values = as_binary(name, labels, None, "treated", [])[0]
            found[name] = torch.from_numpy(np.array(values))
        return found

    def __missing__(self, name: str) -> NoReturn:
        raise ValueError(
            f"The functional uses {name!r}, which is no column of X.{suggestion(name, self)} The "
            f"columns are {listing(self, 30)}."
        )

    def numbers(self, name: str, values: Any = None) -> Tensor:
        """A column, or the ``values`` that it is set to, as a number for each row."""
        own = self[name]
        values = own if values is None else values
        if isinstance(own, Labels):
            values = values.codes if isinstance(values, Labels) else own.code(values)
            own = own.codes
        try:
            return (
                torch.as_tensor(values, dtype=torch.float64).detach().cpu().expand_as(own).clone()
            )
        except (RuntimeError, TypeError, ValueError):
            raise ValueError(
                f"The functional must set {name!r} to a number, or to one for each row; got "
                f"{values!r:.60}. A yes is 1, and a no is 0."
            ) from None

    def at(self, rows: slice) -> Columns:
        """A copy of some ``rows``."""
        found = Columns({name: self.numbers(name)[rows] for name in self})
        for name, each in self.items():
            if isinstance(each, Labels):
                found[name] = Labels(name, found[name], each.levels)
        return found
