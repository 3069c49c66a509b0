"""The cases of ``Regression``s as a batch, whose features are the covariates and then their own.

A regression's cases are packed to the left, and padded to a length that its own mask decides. So
the data sets of a study have one shape, or a few, and no result depends on the batch.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.constants import FEWEST_CASES, FEWEST_OTHERS
from torch_brs._support.philox import permutations
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import first_true, moments, quantise, renumbered, take, to_numpy
from torch_brs.data.batch import Batch, Features, Lazy
from torch_brs.data.outliers import FAR_OUT, tame_bounds
from torch_brs.data.study import Study
from torch_brs.effects.question import Regression
from torch_brs.learners.folds import folds_in_turn

#: Values are rounded to this, so that a change of units leaves their last bits alone.
PRECISION = 2.0**-24
#: Cases are not packed to fewer than this, so that small data sets share one shape.
LEAST_HALVED = 500


@dataclass(frozen=True)
class Splits:
    """Each repeat of each data set, whose rows keep their folds in all of its regressions."""

    batch: Batch
    studies: list[Study]
    streams: list[Stream]
    folds: int
    fold: Tensor  #: (split, row)
    half: Tensor  #: the folds of the syntheses

    @classmethod
    def of(cls, batch: Batch, studies: Sequence[Study], strata: Tensor, folds: int) -> Splits:
        """``studies`` and ``strata`` have one for each data set."""
        firsts = batch.streams[:: batch.repeats]
        streams = [each.child("repeat", k) for each in firsts for k in range(batch.repeats)]
        strata, together = strata.repeat_interleave(batch.repeats, 0), batch.cluster
        if batch.subsample is not None:  # which are alike already
            strata, together = torch.zeros_like(strata), batch.subsample
        orders = (
            permutations(streams, k, strata.shape[1], strata.device) for k in ("folds", "halves")
        )
        fold, half = (folds_in_turn(strata, together, *each) for each in zip((folds, 2), orders))
        repeated = [study for study in studies for _ in range(batch.repeats)]
        return cls(batch, repeated, streams, folds, fold, half)


class Member(NamedTuple):
    """One regression on one split."""

    name: str
    title: str
    split: int


def _unused(name: str, frame: pd.DataFrame) -> str:
    while name in frame.columns:
        name += "_"
    return name


def _padded(count: int, full: int) -> int:
    """The ``full`` number of cases, halved for as long as so many real ones fit and it pays."""
    length = full
    while count and math.ceil(length / 2) >= max(count, LEAST_HALVED):
        length = math.ceil(length / 2)
    return count and length


def _is_learnable(response: Tensor, mask: Tensor, people: Tensor, half: Tensor) -> Tensor:
    values = response.double()
    count = mask.sum(1, True)
    ordered = values.masked_fill(~mask, torch.inf).sort(1).values
    is_other = values != ordered.gather(1, count // 2)
    fewest = (people * mask * is_other).sum(1)
    if response.dtype == torch.bool:
        fewest = fewest.minimum((people * mask * ~is_other).sum(1))
    enough = ((people * mask).sum(1) >= FEWEST_CASES) & (fewest >= FEWEST_OTHERS)
    for outside in (~mask | (half == 0), ~mask | (half == 1)):
        greatest = values.masked_fill(outside, -torch.inf).amax(1)
        enough &= greatest > values.masked_fill(outside, torch.inf).amin(1)
    return enough


@dataclass(frozen=True)
class Cases:
    """Regressions of one shape. Tensors are (member, case) unless stated."""

    splits: Splits
    members: list[Member]
    learners: str
    refines: bool
    are_the_rows: bool
    is_one_a_row: bool  #: whether no row has several
    response: Tensor
    row: Tensor
    real: Tensor | None  #: the others are copies of real ones
    features: Mapping[str, Tensor]
    at: Mapping[str, Tensor]  #: each feature's settings, (member, setting, row or 1)

    @classmethod
    def of(cls, splits: Splits, name: str, regression: Regression) -> Iterator[Cases]:
        """Those of the splits that have enough to learn from, by their padded length."""
        batch = splits.batch
        if regression.needs_covariates and not (batch.x.values.shape[-1] or batch.x.inputs):
            return

        def by_split(values: Tensor) -> Tensor:
            return values.repeat_interleave(batch.repeats, 0)

        def settings(feature: str) -> Tensor:
            zero = batch.y.new_zeros(batch.data_sets, 1)
            values = torch.broadcast_tensors(*(zero + each[feature] for each in regression.at))
            return by_split(torch.stack(values, 1))

        response = by_split(regression.response)
        full = response.shape[1]
        every_row = torch.arange(full, device=response.device)
        row = every_row if regression.row is None else regression.row
        row = row.expand_as(response)
        mask = torch.ones_like(row, dtype=torch.bool)
        mask = mask if regression.mask is None else by_split(regression.mask)
        people = torch.ones_like(row) if batch.count is None else batch.count.gather(1, row)
        is_learnable = _is_learnable(response, mask, people, splits.half.gather(1, row))
        counts = to_numpy(mask.sum(1) * is_learnable).tolist()
        lengths = [_padded(count, full) for count in counts]
        everyone = cls(
            splits,
            [Member(name, regression.title or name, split) for split in range(len(row))],
            regression.learners,
            regression.refines,
            regression.row is None,
            regression.row is None,
            response,
            row,
            mask,
            {key: by_split(each).double() for key, each in regression.features.items()},
            {key: settings(key) for key in regression.features},
        )
        shapes = list(zip(lengths, (count == full for count in counts)))
        for length, is_whole in dict.fromkeys(shapes):
            if length:
                alike = [k for k, own in enumerate(shapes) if own == (length, is_whole)]
                some = everyone.some(alike)
                yield replace(some, real=None) if is_whole else some._packed(length)

    def _mapped(self, function: Any, *others: Cases, settings: bool = True) -> dict[str, Any]:
        """The fields, with the ``function`` of each tensor and those of the ``others``."""
        found: dict[str, Any] = {}
        for name in ("response", "row", "real", "features", *["at"] * settings):
            parts = [getattr(each, name) for each in (self, *others)]
            if isinstance(parts[0], Mapping):
                found[name] = {key: function(*(each[key] for each in parts)) for key in parts[0]}
            elif parts[0] is not None:
                found[name] = function(*parts)
        return found

    def some(self, places: Sequence[int]) -> Cases:
        if len(places) == len(self.members):
            return self
        index = self.row.new_tensor(places)
        members = [self.members[place] for place in places]
        return replace(self, members=members, **self._mapped(lambda each: each[index]))

    def joined(self, *others: Cases) -> Cases:
        members = [member for each in (self, *others) for member in each.members]
        return replace(self, members=members, **self._mapped(lambda *all: torch.cat(all), *others))

    def _packed(self, length: int) -> Cases:
        assert self.real is not None
        count = self.real.sum(1, True)
        position = torch.arange(length, device=count.device)
        place = first_true(self.real)[0].gather(1, position % count)
        fields = self._mapped(lambda each: each.gather(1, place), settings=False)
        fields["real"] = position < count
        return replace(self, are_the_rows=False, **fields)

    @property
    def shape(self) -> Hashable:
        """Those that share it can be joined."""
        kind = (
            self.response.dtype,
            self.learners,
            self.refines,
            self.are_the_rows,
            self.is_one_a_row,
            self.real is None,
        )
        return *kind, self.length, *((key, each.shape[1:]) for key, each in self.at.items())

    @property
    def length(self) -> int:
        return self.row.shape[1]

    @property
    def size(self) -> int:
        """About how many cases are real. Only a short one can have under half of its length."""
        share = 0.75 if self.length >= 2 * LEAST_HALVED else 0.6
        return self.length if self.real is None else math.ceil(share * self.length)

    @property
    def settings(self) -> int:
        return next((each.shape[1] for each in self.at.values()), 1)

    @property
    def width(self) -> int:
        return self.splits.batch.x.values.shape[-1] + len(self.features)

    @property
    def evidence(self) -> float:
        batch = self.splits.batch
        return self.size * (batch.evidence or batch.y.shape[1]) / batch.y.shape[1]

    @property
    def streams(self) -> list[Stream]:
        return [self.splits.streams[each.split].child(each.name) for each in self.members]

    @property
    def studies(self) -> list[Study]:
        return [self.splits.studies[each.split] for each in self.members]

    def at_rows(self, by_split: Tensor, rows: Tensor | None = None) -> Tensor:
        """From (split, row, …) to (member, …): at all the rows, or at each member's ``rows``."""
        split = self.row.new_tensor([each.split for each in self.members])
        return by_split[split] if rows is None else by_split[split.unsqueeze(1), rows]

    def covariates(self) -> Features:
        """Of all the rows."""
        x = self.splits.batch.x
        own = x.own_columns and [x.own_columns[each.split] for each in self.members]
        frames = [study.frame for study in self.studies]
        return Features(self.at_rows(x.values), frames, x.kept, origin=x.origin, own_columns=own)

    def _features(self, rows: Tensor, features: Mapping[str, Tensor]) -> Features:
        """At some ``rows``. The ``features`` are standardised as those of the fitted cases are."""
        x = self.splits.batch.x
        studies = self.studies
        columns = [self.at_rows(x.values, rows)]
        for name, values in features.items():
            centre, scale = moments(self.features[name], self.real)
            columns.append(quantise((values - centre) / scale, PRECISION).unsqueeze(-1))
        names = [_unused(name, studies[0].frame) for name in features]

        def frame(k: int) -> pd.DataFrame:
            own = {name: to_numpy(each[k]) for name, each in zip(names, features.values())}
            return studies[k].frame.iloc[to_numpy(rows[k])].assign(**own)

        def own_columns(k: int) -> pd.DataFrame:
            assert x.own_columns is not None
            return x.own_columns[self.members[k].split].iloc[to_numpy(rows[k])]

        inputs = x.inputs and [
            x.inputs[each.split].take(own) for each, own in zip(self.members, to_numpy(rows))
        ]
        return Features(
            values=torch.cat(columns, -1),
            frames=Lazy(frame, len(studies)),
            arms=[each.arms for each in studies],
            categories=x.categories,
            inputs=inputs,
            own_columns=x.own_columns and Lazy(own_columns, len(studies)),
            names=[*x.names, *names],
            spans=x.spans,
            codes=x.codes,
            zero=None if x.zero is None else self.at_rows(x.zero),
        )

    def features_at(self, setting: Tensor, rows: Tensor) -> Features:
        """Pairs of a ``setting`` (pair,) and of each member's ``rows`` (member, pair)."""

        def chosen(values: Tensor) -> Tensor:
            by_row = values.shape[2]
            return take(values.flatten(1), setting * by_row + rows % by_row)

        return self._features(rows, {name: chosen(each) for name, each in self.at.items()})

    def _tamed(self) -> Tensor:
        """The response with its wild values pulled in. One with a far-out covariate is believed."""
        batch = self.splits.batch
        believed = self.at_rows((batch.x.values.abs() > FAR_OUT).any(-1), self.row)
        count = torch.ones_like(self.response) if self.real is None else self.real.double()
        count = count if batch.count is None else count * self.at_rows(batch.count, self.row)
        bounds = [
            tame_bounds(y[people > 0], trusted[people > 0], people[people > 0])
            for y, trusted, people in zip(*map(to_numpy, (self.response, believed, count)))
        ]
        return self.response.clamp(*self.response.new_tensor(bounds).T.unsqueeze(-1))

    def as_batch(self) -> Batch:
        batch = self.splits.batch
        at_cases = partial(self.at_rows, rows=self.row)
        is_binary = self.response.dtype == torch.bool
        unscaled = self.response.double() if is_binary else self._tamed()
        centre, scale = unscaled.new_zeros(len(unscaled), 1), unscaled.new_ones(len(unscaled), 1)
        if not is_binary:
            centre, scale = moments(unscaled, self.real)
        target = quantise((unscaled - centre) / scale, PRECISION)
        return Batch(
            x=self._features(self.row, self.features),
            y=target,
            target=target,
            unscaled=unscaled,
            z=(unscaled * is_binary).long(),
            centre=centre,
            scale=scale,
            family="bernoulli" if is_binary else "gaussian",
            streams=self.streams,
            weight=at_cases(batch.weight),
            count=None if batch.count is None else at_cases(batch.count),
            cluster=None if batch.cluster is None else renumbered(at_cases(batch.cluster)),
            subsample=None if batch.subsample is None else renumbered(at_cases(batch.subsample)),
            weighted=batch.weighted,
            observed=self.real,
            evidence=self.evidence,
        )
