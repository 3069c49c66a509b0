"""Histograms of sparse features. Their common bin is skipped, and then gets what is left over."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from brs_kernels.cpu.jit import inline
from brs_kernels.cpu.simd import load, store

#: A feature is sparse if this share of so many rows are in one bin. Only the speed depends on it.
COMMON_SHARE, LOOKED_AT = 7 / 8, 64
_CELL = (0,) * 4


def common_bins(codes: ndarray) -> ndarray:
    """From (…, row, feature) to (…, feature): that of a sparse feature, and −1 for any other."""
    some = codes[..., :LOOKED_AT, :]
    is_sparse = (some == some[..., :1, :]).mean(-2) >= COMMON_SHARE
    return np.ascontiguousarray(np.where(is_sparse, some[..., 0, :].astype(np.int16), np.int16(-1)))


@inline
def any_is_sparse(common: ndarray) -> bool:
    found = False
    for feature in range(len(common)):
        found |= common[feature] >= 0
    return found


@inline
def add_row(
    sums: ndarray, codes: ndarray, common: ndarray, bins: int, cell: Any, skips: bool
) -> None:
    """Add a row's vector to each feature's bin. Only if it ``skips`` does that take a test."""
    if skips:
        for feature in range(len(codes)):
            if codes[feature] != common[feature]:
                at = (feature * bins + codes[feature]) * 4
                store(sums, at, load(sums, at, _CELL) + cell)
    else:
        for feature in range(len(codes)):
            at = (feature * bins + codes[feature]) * 4
            store(sums, at, load(sums, at, _CELL) + cell)


@inline
def fill_common_bins(sums: ndarray, common: ndarray, bins: int, total: Any) -> None:
    """``sums`` are (feature, bin, 4), flattened, and ``total`` is the vector of all the rows'."""
    for feature in range(len(common)):
        if common[feature] >= 0:
            left = total
            for at in range(feature * bins * 4, (feature + 1) * bins * 4, 4):
                left -= load(sums, at, _CELL)
            store(sums, (feature * bins + common[feature]) * 4, left)
