"""Residuals about their mean, which in a group of the rows or a fixed effect's level is not 0."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_brs.questions import Data
from torch_brs.questions.ranks import sum_over_equals


def centred(data: Data, values: Tensor, inside: Tensor | None = None) -> Tensor:
    """Among the rows ``inside``, and within the levels of any fixed effects. It is 0 elsewhere."""
    inside = torch.ones_like(values, dtype=torch.bool) if inside is None else inside
    if "level" not in data:
        return inside * (values - data.mean(values, inside))
    weight = data.weight * inside
    total, size = (sum_over_equals(data["level"], each) for each in (weight * values, weight))
    return inside * (values - total / size.clamp_min(1e-300))
