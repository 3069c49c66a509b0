"""The traced functionals of one fit as arrays, with the points that they have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torch_brs.data.frames import rows_named
from torch_brs.data.limits import MAX_ARMS, MAX_EVALUATIONS
from torch_brs.data.tensor_columns import Columns, Labels
from torch_brs.data.tracing import Point, Traced, is_same


class Terms(NamedTuple):
    """The first point is the row itself. It is NaN at a row that must be left out."""

    features: list[str]  #: the changed columns as numbers, with an indicator for each label
    sources: list[str]  #: the column of each
    points: np.ndarray  #: (point, feature, row)
    coefficient: np.ndarray  #: (functional, point, row), times the row's weight in the average
    offset: np.ndarray  #: (functional, row), likewise
    among: np.ndarray  #: (functional, row): that weight


def _features(W: Columns, name: str, point: Point) -> dict[str, np.ndarray]:
    values = point.get(name, W.numbers(name)).numpy()
    if not isinstance(labels := W[name], Labels):
        return {name: values}
    if len(labels.levels) > MAX_ARMS:
        raise ValueError(
            f"The functional changes {name!r}, which has {len(labels.levels):,} labels, and the "
            f"limit is {MAX_ARMS}. Merge some."
        )
    levels = list(enumerate(labels.levels))[len(labels.levels) == 2 :]
    return {
        f"{name}={level}": np.where(np.isnan(values), np.nan, values == k) for k, level in levels
    }


def _distinct_points(traced: list[Traced]) -> tuple[list[Point], np.ndarray]:
    """With the coefficients at them."""
    points: list[Point] = [{}]
    for point in (each for own in traced for each in own.points):
        if not any(is_same(point, each) for each in points):
            points.append(point)
    if len(points) > MAX_EVALUATIONS:
        raise ValueError(
            f"The functionals evaluate mu at {len(points)} points for each row, and the limit is "
            f"{MAX_EVALUATIONS}. Fit them in several parts."
        )
    coefficient = np.zeros((len(traced), len(points), len(traced[0].offset)))
    for total, own in zip(coefficient, traced):
        for point, values in zip(own.points, own.coefficients):
            total[[is_same(point, each) for each in points].index(True)] += values.numpy()
    return points, coefficient


def terms_of(
    traced: Mapping[str, Traced], W: Columns, has_outcome: np.ndarray, index: pd.Index
) -> Terms:
    points, coefficient = _distinct_points(list(traced.values()))
    changed = list(dict.fromkeys(name for point in points for name in point))
    by_point = [[_features(W, name, point) for name in changed] for point in points]
    values = np.array([[each for own in columns for each in own.values()] for columns in by_point])
    among, offset = (
        torch.stack([getattr(k, name) for k in traced.values()]).numpy()
        for name in ("among", "offset")
    )
    if (among < 0).any() or not (among > 0).any(1).all():
        raise ValueError(
            "The rows to average over must be a yes or a no, or weights, and not all 0."
        )
    coefficient = np.where(among[:, None] == 0, 0, coefficient * among[:, None])
    offset = np.where(among == 0, 0, offset * among)

    # A row without an outcome needs no value of its own, if the functionals set one.
    is_needed = (coefficient != 0).any(0)
    is_needed[0] |= has_outcome
    lacks_a_value = (~np.isfinite(values).all(1) & is_needed).any(0)
    is_undefined = lacks_a_value | ~np.isfinite(coefficient.sum((0, 1)) + offset.sum(0))
    is_left_out = is_undefined & np.isnan(values[0]).any(0)
    if (is_wrong := is_undefined & ~is_left_out).any():
        raise ValueError(
            f"The functional is not finite in {rows_named(index, is_wrong)}. If a column that it "
            "reads is missing there, fill it in or leave those rows out."
        )
    typical = np.nanquantile(values[0], 0.5, 1, method="lower")[:, None]
    values = np.where(np.isfinite(values) | is_left_out, values, typical)
    features = [(feature, name) for name, own in zip(changed, by_point[0]) for feature in own]
    return Terms(*map(list, zip(*features)), values, coefficient, offset, among)  # type: ignore[call-arg, arg-type]
