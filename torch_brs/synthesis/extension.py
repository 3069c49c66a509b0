"""Carry a synthesis that was fitted to a subset to all the rows, a block at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu.noise import STATE_WORDS, normals
from torch_brs._support import philox
from torch_brs._support.streams import Stream
from torch_brs._support.threads import over_blocks
from torch_brs.synthesis.model import Model
from torch_brs.synthesis.posterior import Fields, blend

ROWS_AT_ONCE = 2560


class Extension(NamedTuple):
    eta: Tensor  #: (replicate, snapshot, row): a draw for each
    weights: Tensor  #: (replicate, row, field): the posterior mean of β


def _normals(streams: Sequence[Stream], like: Tensor) -> Tensor:
    """Shaped ``like`` (replicate, row, snapshot)."""
    rows, snapshots = like.shape[1:]
    if like.device.type == "cpu":
        draws = np.empty((len(like), -(-rows * snapshots // 32) * 32), np.float32)
        normals(np.stack([stream.words(STATE_WORDS) for stream in streams]), draws)
        return torch.from_numpy(draws[:, : rows * snapshots]).view(like.shape)
    key = philox.keys(streams, 1, like.device)
    uniform = philox.uniforms(key, torch.arange(rows, device=like.device), snapshots, 0, 0)
    return philox.to_normal(uniform)[:, :, 0, :snapshots]


def extend(model: Model, fields: Fields, share: Tensor) -> Extension:
    """Given a snapshot, η at a row is drawn as a normal with its exact mean and variance.

    A fitted row takes its weights from its neighbours, like any other. The subset is a
    ``share`` (replicate,) of the rows that it stands for, so the weights' variance is cut to that
    share, which is about what all those rows would have left.
    """
    assert model.deferred is not None
    points, alone, a, sd = model.deferred
    b = torch.zeros_like(a) if sd is None else sd.square()
    eta = a.new_empty(len(a), fields.trace.shape[1], a.shape[1])
    weights = torch.empty_like(a)
    share = share.float().view(-1, 1, 1, 1)

    def fill(start: int) -> None:
        block = slice(start, start + ROWS_AT_ONCE)
        streams = [stream.child("extension", start) for stream in model.problem.streams]
        draws = _normals(streams, eta[..., block].mT)
        for rows, beta, spread in fields.weights_at(points[:, block], alone[:, block]):
            centre = beta.mean(2, keepdim=True)
            beta = centre.lerp(beta, share.sqrt())
            mean, var = blend(beta, spread.mul_(share), a[:, block][:, rows], b[:, block][:, rows])
            draws[:, rows] = mean + var.sqrt() * draws[:, rows]
            weights[:, block][:, rows] = centre.squeeze(2)
        eta[..., block] = draws.mT

    over_blocks(fill, range(0, a.shape[1], ROWS_AT_ONCE), a.device)
    return Extension(eta, model.plain_weights(weights))
