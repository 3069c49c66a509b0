"""Studies of one shape, stacked on a device. One data set is a batch of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs.data.study import Study
from torch_brs.streams import Stream
from torch_brs.tensors import moments, snap


@dataclass(frozen=True)
class Features:
    """The covariates of each data set, in two forms."""

    values: Tensor  #: (replicate, row, feature): standardised, categories one-hot; float64
    frames: Sequence[pd.DataFrame]  #: in their own units, with their category types
    kept: pd.Series | None = None  #: which of the user's rows these are; ``None`` for new rows
    treatment: Tensor | None = None  #: (replicate, row); if set, also the last column of both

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
    x: Features
    y: Tensor  #: (replicate, row), as (outcome − centre) / scale
    z: Tensor
    weight: Tensor
    cluster: Tensor | None
    centre: Tensor  #: (replicate, 1); 0 for a binary outcome
    scale: Tensor  #: (replicate, 1); 1 for a binary outcome
    family: str
    streams: Sequence[Stream]


def stack(studies: Sequence[Study], streams: Sequence[Stream], device: torch.device) -> Batch:
    def column(name: str) -> Tensor:
        return torch.as_tensor(np.stack([getattr(s, name) for s in studies]), device=device)

    y, first = column("y"), studies[0]
    centre, scale = y.new_zeros(len(y), 1), y.new_ones(len(y), 1)
    if first.family == "gaussian":
        centre, scale = moments(y)
        y = snap((y - centre) / scale, 2.0**-24)
    x = Features(snap(column("values"), 2.0**-24), [s.frame for s in studies], first.kept)
    cluster = None if first.cluster is None else column("cluster")
    return Batch(x, y, column("z"), column("weight"), cluster, centre, scale, first.family, streams)
