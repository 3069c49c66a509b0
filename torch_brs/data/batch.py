"""Studies of one shape, stacked on a device. One data set is a batch of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments, snap
from torch_brs.data.evidence import effective_weight
from torch_brs.data.study import Study


@dataclass(frozen=True)
class Features:
    """The covariates of each data set, in two forms."""

    values: Tensor  #: (replicate, row, feature): standardised, categories one-hot; float64
    frames: Sequence[pd.DataFrame]  #: in their own units, with their category types
    kept: pd.Series | None = None  #: which of the user's rows these are; ``None`` for new rows
    treatment: Tensor | None = None  #: (replicate, row); if set, also the last column of both
    origin: np.ndarray | None = None  #: for a table of counts, the kept row that each is a copy of

    def with_treatment(self, z: Tensor) -> Features:
        """Append the treatment, as 0 and 1."""
        name = "treatment"
        while name in self.frames[0].columns:
            name += "_"
        frames = [f.assign(**{name: arm}) for f, arm in zip(self.frames, z.cpu().numpy())]
        values = torch.cat([self.values, z.unsqueeze(-1)], -1)
        return replace(self, values=values, frames=frames, treatment=z)


@dataclass(frozen=True)
class Batch:
    """Tensors are (replicate, row) unless stated."""

    x: Features
    y: Tensor  #: as (outcome − centre) / scale
    target: Tensor  #: what is learned from: the same, with wild values pulled in
    unscaled: Tensor  #: the target in the user's units
    z: Tensor
    centre: Tensor  #: (replicate, 1); 0 for a binary outcome
    scale: Tensor  #: (replicate, 1); 1 for a binary outcome
    family: str
    streams: Sequence[Stream]
    weight: Tensor
    count: Tensor | None = None
    cluster: Tensor | None = None
    weighted: bool = False  #: whether the weights differ, or there are counts

    def weight_within(self, inside: Tensor) -> Tensor:
        """The weights of the rows ``inside``, adding up to their effective size; 0 elsewhere."""
        return effective_weight(self.weight, self.count, inside)


def stack(studies: Sequence[Study], streams: Sequence[Stream], device: torch.device) -> Batch:
    def stacked(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else torch.as_tensor(np.stack(arrays), device=device)

    first = studies[0]
    samplings = [study.sampling for study in studies]
    y = stacked([study.y for study in studies])
    target = unscaled = stacked([study.y.clip(*study.bounds) for study in studies])
    centre = y.new_zeros(len(y), 1)
    scale = y.new_ones(len(y), 1)
    if first.family == "gaussian":
        centre, scale = moments(unscaled)
        y, target = (snap((each - centre) / scale, 2.0**-24) for each in (y, unscaled))
    values = snap(stacked([study.values for study in studies]), 2.0**-24)
    return Batch(
        x=Features(values, [study.frame for study in studies], first.kept, origin=first.origin),
        y=y,
        target=target,
        unscaled=unscaled,
        z=stacked([study.z for study in studies]),
        centre=centre,
        scale=scale,
        family=first.family,
        streams=streams,
        weight=stacked([each.weight for each in samplings]),
        count=stacked([each.count for each in samplings]),
        cluster=stacked([each.cluster for each in samplings]),
        weighted=any(each.count is not None or np.ptp(each.weight) > 0 for each in samplings),
    )
