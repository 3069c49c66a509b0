"""A few numbers that stand for a simulated data set, by which a resumed study knows its design.

They are sums with fixed random weights. A hash would not do: on another processor, the same design
gives data that differ in their last bits.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import to_numpy
from torch_brs.data.frames import as_frame
from torch_brs.simulation.sample import USUAL_ESTIMAND, Sample, offered

#: Values may differ by this share of their size, as sums in float32 do between processors.
TOLERANCE = 1e-5
#: Of a ``Dataset``, only so many items are read.
ITEMS = 16

#: For each part of a data set, a weighted sum of its values and the scale of its rounding error.
Checksums = dict[str, list[float]]


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    codes, labels = pd.factorize(column.astype(str), use_na_sentinel=False)
    return np.array([zlib.crc32(str(each).encode()) / 2**32 for each in labels])[codes]


def _arrays(part: Any) -> list[np.ndarray]:
    """Everything in a table, an array, a dict or a ``Dataset``, as flat arrays of numbers."""
    if isinstance(part, Mapping):
        return [array for each in part.values() for array in _arrays(each)]
    if hasattr(part, "columns"):
        return [_as_numbers(column) for _, column in as_frame(part).items()]
    if isinstance(part, tuple):
        return [array for each in part for array in _arrays(each)]
    has_items = hasattr(part, "__len__") or hasattr(part, "shape")
    if not (np.isscalar(part) or has_items or part is None):
        return []  # an object's text would hold its address
    is_array = hasattr(part, "shape") or isinstance(part, list | str)
    if hasattr(part, "__getitem__") and hasattr(part, "__len__") and not is_array:
        return [array for item in range(min(len(part), ITEMS)) for array in _arrays(part[item])]
    return [_as_numbers(pd.Series(to_numpy(part).ravel()).infer_objects())]


def _checksum(part: Any) -> list[float]:
    """Each array counts alike, so that one in large units cannot hide a change in another."""
    rng = Stream(0).child("checksum").generator()
    total = 0.0
    arrays = _arrays(part)
    for values in arrays:
        values = np.nan_to_num(values, nan=np.pi, posinf=np.e, neginf=-np.e)
        size = float(np.abs(values).max(initial=1e-300))
        weights = rng.random(len(values)) - 0.5
        total += float(weights @ values) / size + float(np.log(size))
    return [total, float(np.sqrt(max(map(len, arrays), default=1) * len(arrays) / 12))]


def checksums(sample: Sample) -> Checksums:
    """A part that cannot be read has none. The methods will then say what is wrong with it."""
    found = {}
    parts = {"X": sample.X, "y": sample.y, "treatment": sample.treatment}
    for name, truth in sample._truths.items():
        parts["truth" if name == USUAL_ESTIMAND else f"truth of {name}"] = truth
    for_methods = {
        f"known {name}": each
        for name, each in offered(sample).items()
        if name not in sample.arguments
    }
    for name, part in (parts | {"inputs": None} | sample.arguments | for_methods).items():
        try:
            found[name] = _checksum(part)
        except Exception:
            continue
    return found


def differing_parts(stored: Checksums, drawn: Checksums) -> list[str]:
    """A design may gain a truth, or more for its methods to know, but no argument of ``fit``."""
    new = (name for name in drawn if name not in stored)
    gained = [name for name in new if not name.startswith(("truth", "known"))]
    return gained + [
        name
        for name, (total, scale) in stored.items()
        if name not in drawn or abs(total - drawn[name][0]) > TOLERANCE * scale
    ]
