"""``network.train`` and ``network.evaluate`` on a CPU: one fused call for each copy, on threads."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from brs_kernels.cpu import network as kernels
from brs_kernels.cpu.network import CHANNELS, LAYERS, SKIP, WIDTH
from torch_brs._support.threads import in_parallel
from torch_brs.learners.fast_mlp.network import Adam, Networks, Steps

#: Rows are evaluated so many at a time.
BLOCK = 64
#: Threads pay beyond so many rows, counted over all copies.
MANY_ROWS = 20_000


def _zeros(size: int) -> np.ndarray:
    return torch.zeros(size, dtype=torch.float32).numpy()  # torch aligns them for the vectors


class _Padding:
    """The kernels want each tensor of weights to begin on a whole vector."""

    def __init__(self, networks: Networks) -> None:
        self.sizes = np.array(networks.sizes, np.int64)
        self.begins = np.cumsum([0, *(-(-self.sizes // 16) * 16)], dtype=np.int64)
        shift = self.begins[:-1] - networks.begins[:-1]
        self.places = np.arange(self.sizes.sum()) + shift.repeat(self.sizes)

    def __call__(self, values: Tensor) -> np.ndarray:
        padded = _zeros(self.begins[-1])
        padded[self.places] = values.numpy()
        return padded


def _network(networks: Networks, copy: int, padding: _Padding) -> kernels.Network:
    return kernels.Network(
        weights=padding(networks.weights[copy]),
        begins=padding.begins,
        sizes=padding.sizes,
        base=networks.base[copy].flatten().numpy(),
        free=networks.free[copy].numpy(),
        first_knot=networks.first_knot.numpy(),
        numbers=networks.numbers,
    )


def _work(networks: Networks, rows: int) -> kernels.Work:
    table = (networks.free.shape[1] + 1) * CHANNELS
    values = rows * (networks.sizes[SKIP] + LAYERS * WIDTH)
    return kernels.Work(*map(_zeros, (table, table, values, values, rows)))


def train(networks: Networks, positions: Tensor, steps: Steps, adam: Adam) -> None:
    shape = len(steps.share), -1
    flat = positions.flatten(0, 1).numpy()

    padding = _Padding(networks)

    def train_one(copy: int) -> None:
        network = _network(networks, copy, padding)
        own = kernels.Steps(
            rows=steps.rows.rows[copy].view(shape).numpy(),
            y=steps.rows.y[copy].view(shape).numpy(),
            weight=steps.rows.weight[copy].view(shape).numpy(),
            share=steps.share.numpy(),
            penalty=steps.penalty[copy].numpy(),
            done=steps.done,
            bernoulli=steps.family == "bernoulli",
        )
        work = _work(networks, own.rows.shape[1])
        training = kernels.Training(
            gradient=_zeros(len(network.weights)),
            average=padding(adam.average[copy]),
            average_square=adam.average_square[copy].numpy(),
            rates=adam.rates.numpy(),
            decays=adam.decays.numpy(),
            on_table=_zeros(len(work.table)),
            on_values=_zeros(len(work.values)),
            transposed=_zeros(2 * networks.sizes[SKIP] * WIDTH),
        )
        kernels.train(network, flat, own, work, training)
        networks.weights[copy].numpy()[:] = network.weights[padding.places]
        adam.average[copy].numpy()[:] = training.average[padding.places]

    copies = [(copy,) for copy in range(len(networks.weights))]
    in_parallel(train_one, copies, steps.rows.y.numel() > MANY_ROWS)


def evaluate(networks: Networks, positions: Tensor, rows: Tensor) -> Tensor:
    flat = positions.flatten(0, 1).numpy()
    blocks = pad(rows, (0, -rows.shape[1] % BLOCK)).reshape(len(rows), -1, BLOCK).contiguous()
    eta = torch.empty_like(blocks, dtype=torch.float32)
    padding = _Padding(networks)

    def evaluate_one(copy: int) -> None:
        work = _work(networks, BLOCK)
        own = blocks[copy].numpy()
        kernels.evaluate(_network(networks, copy, padding), flat, own, work, eta[copy].numpy())

    in_parallel(evaluate_one, [(copy,) for copy in range(len(rows))], rows.numel() > MANY_ROWS)
    return eta.flatten(1)[:, : rows.shape[1]]
