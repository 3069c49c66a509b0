"""Studies of one shape, stacked on a device. One data set is a batch of one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import as_indices, moments, of_replicates, quantise
from torch_brs.data.arms import Arms
from torch_brs.data.evidence import effective_weight
from torch_brs.data.inputs import Inputs
from torch_brs.data.own_columns import FrameFunction
from torch_brs.data.study import Study
from torch_brs.data.weights import Resampled


def membership(z: Tensor, arms: int) -> Tensor:
    """(replicate, arm, row): whether each row is in each arm."""
    return z.unsqueeze(1) == torch.arange(arms, device=z.device).unsqueeze(-1)


def level_of(values: Tensor, columns: range) -> Tensor:
    """(…, 1): a category's level from its one-hot ``columns``. An unseen one comes after all."""
    height, level = values[..., columns.start : columns.stop].max(-1, keepdim=True)
    return level.masked_fill(height <= 0, len(columns))


def _with_treatment_columns(frame: pd.DataFrame, z: np.ndarray, arms: Arms) -> pd.DataFrame:
    name = "treatment"
    while any(column == name or column.startswith(f"{name}=") for column in frame.columns):
        name += "_"
    if not arms.several:
        return frame.assign(**{name: z})
    return frame.assign(**{f"{name}={each}": 1.0 * (z == k) for k, each in enumerate(arms.labels)})


class Lazy(Sequence[Any]):
    """Each item is made when it is first read, which the built-in learners never do."""

    def __init__(self, make: Callable[[int], Any], length: int) -> None:
        self.make = make
        self.made: dict[int, Any] = {}
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, place: Any) -> Any:
        chosen = range(self.length)[place]
        if isinstance(place, slice):
            return [self[each] for each in chosen]
        if chosen not in self.made:
            self.made[chosen] = self.make(chosen)
        return self.made[chosen]


def stack_on(device: torch.device, arrays: Iterable[Any]) -> Any:
    """One tensor of an array for each replicate, or ``None`` if they have none."""
    listed = list(arrays)
    if listed[0] is None:
        return None
    if device.type != "cpu" and all(each is listed[0] for each in listed):  # such as unit weights
        return torch.as_tensor(np.stack(listed[:1]), device=device).repeat_interleave(
            len(listed), 0
        )
    return torch.as_tensor(np.stack(listed), device=device)


@dataclass(frozen=True)
class Features:
    """The covariates of each data set, in two forms.

    Attributes
    ----------
    values
        A float64 tensor (replicate, row, feature): standardised, with categories one-hot.
    frames
        A frame for each replicate, in the covariates' own units and with their category types.
    treatment
        For a pooled learner, each row's arm as a number, (replicate, row). With two arms it is
        also the last column of ``values`` and of the frames. With more, ``values`` ends in an
        indicator for each arm but arm 0, and a frame in one for each arm.
    arms
        Each replicate's arms, whose ``labels`` are indexed by those numbers.
    inputs
        ``None``, or for each replicate the fit's ``inputs``. Their ``read(rows, device)`` gives a
        minibatch, for a NumPy array of row numbers.
    own_columns
        ``None``, or for each replicate those covariates that are not plain floats, as they were
        given.
    """

    values: Tensor
    frames: Sequence[pd.DataFrame]
    kept: pd.Series | None = None  #: which of the user's rows these are; ``None`` for new rows
    treatment: Tensor | None = None
    origin: np.ndarray | None = None  #: for a table of counts, the kept row that each is a copy of
    arms: Sequence[Arms] = ()
    categories: Sequence[range] = ()  #: the columns of each category with over two levels
    inputs: Sequence[Inputs] | None = None
    own_columns: Sequence[pd.DataFrame] | None = None
    names: Sequence[str] = ()  #: of the features
    #: These three are the encoder's, for the fine fields. ``zero`` is (replicate, feature).
    spans: Mapping[str, range] = field(default_factory=dict)
    codes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    zero: Tensor | None = None
    source: Features | None = None  #: the covariates as given, if ``values`` is a representation
    #: What learners have worked out from these rows without a response, for other roles to use.
    memo: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    def some(self, replicates: Sequence[int]) -> Features:
        """Those of some ``replicates``, by rising number."""

        def chosen(items: Sequence[Any] | None) -> Any:
            return items and Lazy(lambda place: items[replicates[place]], len(replicates))

        index = torch.as_tensor(replicates, device=self.values.device)
        values, treatment, zero = of_replicates((self.values, self.treatment, self.zero), index)
        return replace(
            self,
            values=values,
            treatment=treatment,
            zero=zero,
            frames=chosen(self.frames),
            arms=chosen(self.arms),
            inputs=chosen(self.inputs),
            own_columns=chosen(self.own_columns),
            source=self.source and self.source.some(replicates),
            memo={},
        )

    def function(self, own: Callable[[pd.DataFrame], Any]) -> FrameFunction:
        """The user's function of the frame, made ready for these rows and for new ones."""
        return FrameFunction(own, self.frames[0], self.own_columns[0] if self.own_columns else None)

    @property
    def arm_count(self) -> int:
        return len(self.arms[0])

    @property
    def treatment_columns(self) -> int:
        """How many of the last features indicate the arm."""
        return 0 if self.treatment is None else self.arm_count - 1

    def _frame_with_treatment(self, z: Tensor, replicate: int) -> pd.DataFrame:
        own = z[replicate].cpu().numpy()
        return _with_treatment_columns(self.frames[replicate], own, self.arms[replicate])

    def with_treatment(self, z: Tensor) -> Features:
        """Append the treatment, given as the arms' numbers."""
        z = z.to(self.values)
        frames = Lazy(partial(self._frame_with_treatment, z), len(z))
        indicators = membership(z, self.arm_count)[:, 1:].mT
        values = torch.cat([self.values, indicators], -1)
        return replace(self, values=values, frames=frames, treatment=z)


class Column(NamedTuple):
    """A response, as y = (value − centre) / scale. A yes/no one stays 0 or 1."""

    y: Tensor  #: (replicate, row)
    centre: Tensor  #: (replicate, 1)
    scale: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Column:
        zero = values.new_zeros(len(values), 1)
        column = cls(values, zero, zero + 1)
        if column.family == "bernoulli":
            return column
        centre, scale = moments(values)
        return cls((values - centre) / scale, centre, scale)

    @property
    def family(self) -> str:
        return "bernoulli" if bool(((self.y == 0) | (self.y == 1)).all()) else "gaussian"


@dataclass(frozen=True)
class Batch:
    """Tensors are (replicate, row) unless stated."""

    x: Features
    y: Tensor  #: as (outcome − centre) / scale, and 0 where it is missing
    target: Tensor  #: what is learned from: the same, with wild values pulled in
    unscaled: Tensor  #: the target in the user's units
    z: Tensor  #: the arm's number
    centre: Tensor  #: (replicate, 1); 0 for a binary outcome
    scale: Tensor  #: (replicate, 1); 1 for a binary outcome
    family: str
    streams: Sequence[Stream]
    weight: Tensor
    count: Tensor | None = None
    cluster: Tensor | None = None
    subsample: Tensor | None = None  #: see ``weights.expand``
    weighted: bool = False  #: whether the weights differ, or there are counts
    observed: Tensor | None = None  #: which rows have an outcome; ``None`` if all do
    few_missing_outcomes: bool = False  #: see ``Study.few_missing_outcomes``
    evidence: float | None = None  #: see ``Study.evidence``; ``None`` for as many as the rows
    repeats: int = 1  #: so many replicates on end are one data set, with different streams
    further: dict[str, Column] = field(default_factory=dict)  #: a question's other columns
    nearly_constant: frozenset[tuple[str, int]] = frozenset()  #: see ``Study.nearly_constant``
    joint: Resampled | None = None  #: see ``Sampling``

    @property
    def columns(self) -> dict[str, Column]:
        return {"outcome": Column(self.y, self.centre, self.scale)} | self.further

    def about(self, name: str, arm: int) -> Batch:
        """With a further column in the place of the outcome, which is observed in one arm only."""
        column = self.further[name]
        observed = self.z == arm
        y = column.y * observed
        return replace(
            self,
            y=y,
            target=y,
            unscaled=(column.centre + column.scale * y) * observed,
            centre=column.centre,
            scale=column.scale,
            family=column.family,
            streams=[stream.child(name, arm) for stream in self.streams],
            observed=observed,
            evidence=(self.evidence or y.shape[1]) / 2,
        )

    def some(self, replicates: Sequence[int]) -> Batch:
        """Some ``replicates``, by rising number. If all, it is no copy."""
        if len(replicates) == len(self.y):
            return self
        others = {"x": self.x.some(replicates), "streams": [self.streams[k] for k in replicates]}
        tensors = {name: each for name, each in vars(self).items() if name not in others}
        return Batch(**of_replicates(tensors, self.z.new_tensor(replicates)), **others)  # type: ignore[arg-type]

    @property
    def data_sets(self) -> int:
        return len(self.y) // self.repeats

    @property
    def everyone(self) -> Tensor:
        return torch.ones_like(self.z, dtype=torch.bool)

    @property
    def member(self) -> Tensor:
        """(replicate, arm, row)."""
        return membership(self.z, self.x.arm_count)

    def weight_within(self, inside: Tensor) -> Tensor:
        """The weights of the rows ``inside``, adding up to their effective size; 0 elsewhere."""
        return effective_weight(self.weight, self.count, inside)

    def weight_within_each(self, inside: Tensor) -> Tensor:
        """``weight_within`` for several sets of rows, (replicate, set, row)."""
        return torch.stack([self.weight_within(rows) for rows in inside.unbind(1)], 1)


def stack(
    studies: Sequence[Study], streams: Sequence[Stream], device: torch.device, repeats: int = 1
) -> Batch:
    studies = [study for study in studies for _ in range(repeats)]
    streams = [each.child("repeat", k) if k else each for each in streams for k in range(repeats)]

    stacked = partial(stack_on, device)

    first = studies[0]
    samplings = [study.sampling for study in studies]
    y = stacked([study.y for study in studies])
    observed = ~y.isnan()
    unscaled = y.clamp(*stacked([study.bounds for study in studies]).split(1, 1)).nan_to_num()
    target = unscaled
    centre = y.new_zeros(len(y), 1)
    scale = y.new_ones(len(y), 1)
    if first.family == "gaussian":
        centre, scale = moments(unscaled, observed)
        y = quantise((y - centre) / scale, 2.0**-24)
        target = quantise((unscaled - centre) / scale, 2.0**-24)
    x = Features(
        values=quantise(stacked([study.values for study in studies]), 2.0**-24),
        frames=[study.frame for study in studies],
        kept=first.kept,
        origin=first.origin,
        arms=[study.arms for study in studies],
        categories=first.encoder.categories,
        inputs=[study.inputs for study in studies if study.inputs is not None] or None,
        own_columns=[s.own_columns.iloc[s.origin] for s in studies if s.own_columns is not None]
        or None,
        names=first.encoder.features,
        spans=first.encoder.spans,
        codes=first.encoder.codes,
        zero=stacked([study.encoder.zero for study in studies]),
    )
    return Batch(
        x=x,
        y=torch.where(observed, y, 0.0),
        target=torch.where(observed, target, 0.0),
        unscaled=unscaled,
        z=as_indices(np.stack([study.z for study in studies]), len(first.arms), device),
        centre=centre,
        scale=scale,
        family=first.family,
        streams=streams,
        weight=stacked([each.weight for each in samplings]),
        count=stacked([each.count for each in samplings]),
        cluster=stacked([each.cluster for each in samplings]),
        subsample=stacked([each.subsample for each in samplings]),
        weighted=any(each.is_weighted for each in samplings),
        observed=observed if first.has_missing_outcomes else None,
        few_missing_outcomes=first.few_missing_outcomes,
        evidence=first.evidence,
        repeats=repeats,
        further={k: Column.of(stacked([s.columns[k] for s in studies])) for k in first.columns},
        nearly_constant=first.nearly_constant,
        joint=first.sampling.joint,
    )
