"""Run a user's method that takes a whole batch of data sets at once, as tensors."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_brs._support.checks import is_tensor, listing
from torch_brs.simulation.answers import failure
from torch_brs.simulation.batched import Batched, Drawn, Random, mapped
from torch_brs.simulation.one_by_one import further_parameters, keywords, rows_of
from torch_brs.simulation.sample import Sample, offered
from torch_brs.simulation.store import Row

TABLE = "X", "y", "treatment"


def _as_array(name: str, part: Any) -> Any:
    if part is None:
        return None
    if isinstance(part, Mapping):
        return {key: _as_array(name, each) for key, each in part.items()}
    if isinstance(part, tuple):
        return tuple(_as_array(name, each) for each in part)
    try:
        array = part.to_numpy(float) if hasattr(part, "columns") else np.asarray(part)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise ValueError(
            f"A batched method takes only numbers, and the design's {name} holds something else. "
            "Have the design encode it."
        )
    return array


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, Mapping | tuple):
        parts = value.values() if isinstance(value, Mapping) else value
        return [leaf for each in parts for leaf in _leaves(each)]
    return [value]


class Given(NamedTuple):
    """What the method takes of one data set, by name."""

    arrays: dict[str, Any]

    @classmethod
    def of(cls, method: Batched, sample: Sample) -> Given:
        wanted = further_parameters(method.function)
        parts = dict(zip(TABLE, sample)) | {k: v for k, v in offered(sample).items() if k in wanted}
        return cls({name: _as_array(name, part) for name, part in parts.items()})

    @property
    def shape(self) -> Hashable:
        leaves = _leaves(self.arrays)
        return *self.arrays, *(k is None or (k.shape, k.dtype) for k in leaves)


def stacked(parts: Sequence[Any], device: torch.device) -> Any:
    """Like nested arrays, as tensors that begin with the replicate."""
    first = parts[0]
    if isinstance(first, Mapping):
        return {key: stacked([each[key] for each in parts], device) for key in first}
    if isinstance(first, tuple):
        return tuple(stacked(each, device) for each in zip(*parts))
    return None if first is None else torch.as_tensor(np.stack(parts), device=device)


def on_the_device(method: Batched, drawn: Drawn) -> dict[str, Any] | None:
    """Copies of what the method takes, or ``None`` if that is not all in tensors."""
    wanted = {*TABLE, *further_parameters(method.function)} - {"truth", "extras"}
    known = {**drawn.parts, **(drawn.parts.get("extras") or {})}
    parts = {name: each for name, each in known.items() if name in wanted and each is not None}
    if not all(is_tensor(each) and each.ndim for each in _leaves(parts)):
        return None
    return dict(mapped(lambda tensor: tensor.detach().clone(), parts))


def _by_replicate(answer: Any, replicates: int) -> list[Any]:
    """Each tensor is read from its device once."""
    if isinstance(answer, Mapping):
        columns = {key: _by_replicate(each, replicates) for key, each in answer.items()}
        return [{key: each[k] for key, each in columns.items()} for k in range(replicates)]
    if isinstance(answer, tuple | list):
        return list(zip(*(_by_replicate(each, replicates) for each in answer)))
    if isinstance(answer, Real):
        return [answer] * replicates
    if tuple(getattr(answer, "shape", ())) != (replicates,):
        shape = tuple(getattr(answer, "shape", ()))
        raise ValueError(
            "A batched method must return tensors with one number for each replicate; got a "
            f"{type(answer).__name__} of the shape ({listing(shape)})."
        )
    return list(answer.tolist())


def call(
    method: Batched,
    parts: Mapping[str, Any],
    random: Random,
    samples: Sequence[Sample],
    estimands: Sequence[str],
    level: float,
) -> list[list[Row]]:
    """For each of the ``samples``, of which only the truths are read. A bad answer fails alone."""
    further = {name: each for name, each in parts.items() if name not in TABLE}
    named = keywords(further_parameters(method.function), {"random": random} | further, level)
    answer = method.function(*map(parts.get, TABLE), **named)
    found = []
    for own, sample in zip(_by_replicate(answer, len(samples)), samples):
        try:
            found.append(rows_of(own, sample, estimands, level))
        except ValueError as error:
            found.append([failure(error)])
    return found
