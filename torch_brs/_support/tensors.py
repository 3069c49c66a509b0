"""Small tensor helpers that several stages need. Tensors here are (replicate, unit, …)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream

#: The sampler's inputs are rounded to this, in standard deviations. A Metropolis step turns a
#: difference in the last bit into a different chain; rounding first keeps the last bits of
#: batched, threaded linear algebra from reaching it.
RESOLUTION = 2.0**-16
#: Away from the CPU, a loop asks whether it may end only once in so many steps.
POLL = 8


def settled(done: Tensor, step: int) -> bool:
    """Whether a loop may end, as all are ``done``. Its further steps must change nothing.

    Asking makes the host wait for a GPU, which then stands idle until more work is queued.
    """
    return (done.device.type == "cpu" or (step + 1) % POLL == 0) and bool(done.all())


def quantise(values: Tensor, resolution: float = RESOLUTION) -> Tensor:
    return (values / resolution).round_().mul_(resolution)


def take(values: Tensor, index: Tensor) -> Tensor:
    """``values[r, index[r, ...]]`` for each replicate r."""
    if len(values) > 1 and values.stride(0) == 0:  # flattening would copy what they all share
        return values[0].index_select(0, index.flatten()).view(*index.shape, *values.shape[2:])
    if values.device.type != "cpu":  # there, fewer operations matter more
        replicate = torch.arange(len(values), device=values.device)
        return values[replicate.view(-1, *[1] * (index.dim() - 1)), index].contiguous()
    offset = torch.arange(len(values), device=values.device) * values.shape[1]
    flat = index + offset.view(-1, *[1] * (index.dim() - 1))
    return (
        values.flatten(0, 1).index_select(0, flat.flatten()).view(*index.shape, *values.shape[2:])
    )


def first_true(mask: Tensor, order: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The positions where ``mask`` holds, visited in ``order`` and packed to the left.

    Returns the positions, padded to the largest count, and which of them are real.
    """
    if order is None:
        order = torch.arange(mask.shape[1], device=mask.device).expand(mask.shape)
    real = mask.gather(1, order)
    count = real.sum(1, keepdim=True)
    so_far = real.cumsum(1)
    position = torch.arange(mask.shape[1], device=mask.device)
    rank = torch.where(real, so_far - 1, count + position - so_far)
    width = int(count.max())
    return torch.empty_like(rank).scatter_(1, rank, order)[:, :width], position[:width] < count


def rank_in_order(mask: Tensor, order: Tensor) -> Tensor:
    """Along the last dimension, number the places where ``mask`` holds from 1, in ``order``."""
    return torch.empty_like(order).scatter_(-1, order, mask.gather(-1, order).cumsum(-1))


def renumbered(labels: Tensor) -> Tensor:
    """Along the last dimension, number the distinct ``labels`` from 0, in their order."""
    ordered, order = labels.sort(-1)
    rank = (ordered.diff(prepend=ordered[..., :1]) > 0).cumsum(-1)
    return torch.empty_like(rank).scatter_(-1, order, rank)


def moments(values: Tensor, weight: Tensor | None = None, dim: int = 1) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation along ``dim``, which is kept.

    A spread that is only rounding error counts as none, and is reported as 1.
    """
    if weight is None:
        mean = values.mean(dim, keepdim=True)
        sd = (values - mean).square_().mean(dim, keepdim=True).sqrt()
    else:
        weight = weight.to(values.dtype)
        share = weight / weight.sum(dim, keepdim=True).clamp_min(1e-300)
        mean = (share * values).sum(dim, keepdim=True)
        sd = (share * (values - mean).square_()).sum(dim, keepdim=True).sqrt()
    return mean, torch.where(sd > 1e-14 * mean.abs(), sd, 1.0)


def row_keys(values: Tensor) -> Tensor:
    """A number for each row of (replicate, row, column), which only equal rows should share."""
    columns = torch.arange(1, values.shape[-1] + 1, device=values.device, dtype=values.dtype)
    return (values * torch.cos(columns**2)).sum(-1)


def sorted_along(values: Tensor, dim: int) -> Tensor:
    """Contiguous, and with NaN last. On a CPU, NumPy's sort is ten times as fast as torch's."""
    if values.device.type != "cpu":
        return values.sort(dim).values.contiguous()
    ordered = values.numpy().copy()
    ordered.sort(dim)
    return torch.from_numpy(ordered)


def order_of(keys: Tensor) -> Tensor:
    """A stable ``argsort`` of whole numbers along the last dimension, by a faster plain sort.

    The keys and the positions together must fit into 63 bits.
    """
    bits = keys.shape[-1].bit_length()
    position = torch.arange(keys.shape[-1], device=keys.device)
    return sorted_along((keys << bits) + position, -1) & (2**bits - 1)


def columns_of(values: Tensor, columns: Tensor) -> Tensor:
    """Some of the last dimension, by their rising numbers. If they are all, nothing is copied."""
    if len(columns) == values.shape[-1]:
        return values
    return values.gather(-1, columns.expand(*values.shape[:-1], -1))


def median(values: Tensor) -> Tensor:
    """The lower median along dimension 1, which is kept. NaN is passed over, unless all are NaN.

    Under ``torch.use_deterministic_algorithms``, torch's own raises an error on CUDA.
    """
    middle = ((~values.isnan()).sum(1, keepdim=True) - 1).clamp_min(0) // 2
    return sorted_along(values, 1).gather(1, middle)


def running_sum(values: Tensor) -> Tensor:
    """``cumsum`` along a short last dimension, which for floats is not deterministic on CUDA."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    return values @ values.new_ones(values.shape[-1], values.shape[-1]).triu()


def add_at_(total: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """``index_add_`` along dimension 0, in a fixed order. On CUDA, torch's own has none."""
    if total.device.type == "cpu":
        return total.index_add_(0, index, values)
    return total.index_put_((index,), values, accumulate=True)


def precise_float() -> torch.dtype:
    """float32, unless torch may cut the factors of its matrix products to TF32 or bfloat16."""
    try:
        full = torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it has been set for one back end
        full = False
    return torch.float32 if full else torch.float64


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """float64 memory. NumPy asks for huge pages, which take far fewer page faults."""
    return torch.from_numpy(np.empty(shape)) if like.device.type == "cpu" else like.new_empty(shape)


def to_numpy(values: Any) -> np.ndarray:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)


def map_tensors(function: Callable[[Tensor], Any], value: Any, sequences: Any = tuple) -> Any:
    """A copy of nested dicts, ``sequences`` and dataclasses, with ``function`` of each tensor."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(function, part, sequences) for key, part in value.items()}
    if isinstance(value, sequences):
        parts = [map_tensors(function, part, sequences) for part in value]
        if isinstance(value, list):
            return parts
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if is_dataclass(value) and not isinstance(value, type):
        held = {each.name: getattr(value, each.name) for each in fields(value)}
        return replace(value, **map_tensors(function, held, sequences))
    return value


def of_replicates(value: Any, replicates: Tensor) -> Any:
    """``value`` with some replicates of each tensor, by rising number. If all, it is no copy."""
    return map_tensors(lambda k: k if len(k) == len(replicates) else k[replicates], value)


def of_some(value: Any, replicates: Tensor, total: int) -> Any:
    """Like ``of_replicates``, for a fitted model of so many in ``total``.

    It may hold lists, a tensor may have several entries for each replicate on end, and a vector is
    shared by them all.
    """

    def chosen(tensor: Tensor) -> Tensor:
        if tensor.dim() < 2:
            return tensor
        return tensor.unflatten(0, (total, -1))[replicates].flatten(0, 1)

    return map_tensors(chosen, value, list | tuple)


def on_the_host_in(parts: int, value: Any) -> list[Any]:
    """Copies of ``value``, each with the next of so many equal parts of its tensors' replicates.

    Each tensor is read from its device once.
    """
    whole = map_tensors(lambda tensor: tensor.cpu(), value)
    if parts == 1:
        return [whole]

    def part(number: int, tensor: Tensor) -> Tensor:
        size = len(tensor) // parts
        return tensor[number * size : (number + 1) * size]

    return [map_tensors(partial(part, number), whole) for number in range(parts)]


def by_replicate(limit: float | Tensor, like: Tensor) -> Any:
    """A number, or one for each replicate, shaped and typed to go with ``like``."""
    if not isinstance(limit, Tensor):
        return limit
    return limit.to(like).view(-1, *[1] * (like.dim() - 1))


def as_indices(values: np.ndarray, bound: int, device: torch.device) -> Tensor:
    """Whole numbers within ± ``bound``, as int64. They go to a GPU in as few bytes as hold them."""
    kind = np.int64 if device.type == "cpu" else np.min_scalar_type(-bound - 1)
    return torch.as_tensor(values.astype(kind, copy=False), device=device).long()


def some_rows(values: Tensor, most: int) -> Tensor:
    """All the rows, or so many random ones. Every k-th would miss a part of a periodic table."""
    if values.shape[1] <= most:
        return values
    rows = Stream(0).child("rows").generator().choice(values.shape[1], most, replace=False)
    return values.index_select(1, torch.as_tensor(np.sort(rows), device=values.device))
