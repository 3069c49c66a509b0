"""``network.train`` on a GPU, with one launch for all the steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from brs_kernels.cpu.network import BETA_1, BETA_2, CHANNELS
from torch_brs._support.devices import in_float64
from torch_brs._support.kernels import Arguments, Kernel, launch, output
from torch_brs._support.streams import Stream
from torch_brs.data.batch import Features
from torch_brs.learners.fast_mlp import network
from torch_brs.learners.fast_mlp.knots import Knots
from torch_brs.learners.fast_mlp.network import Adam, Networks, Steps
from torch_brs.learners.fast_mlp.rows import Minibatch

COMPARED_STEPS = 2


def train(networks: Networks, positions: Tensor, steps: Steps, adam: Adam) -> None:
    from brs_kernels.gpu import network as kernels

    weights = networks.weights
    copies, knots = networks.free.shape
    count = len(steps.share)
    size = steps.rows.y.shape[1] // count
    covariates = positions.shape[2]
    done = torch.arange(1, count + 1, device=weights.device, dtype=torch.float64) + steps.done
    schedule = torch.stack([steps.share / (1 - BETA_1**done), 1 - BETA_2**done], 1).float()
    launch(
        kernels.train,
        copies,
        weights,
        torch.zeros_like(weights),
        *adam,
        networks.first_knot.new_tensor(networks.begins),
        networks.base,
        networks.free,
        weights.new_zeros(copies, knots + 1, CHANNELS),
        output(weights, copies, size, covariates, CHANNELS),
        positions,
        networks.first_knot,
        *steps.rows,
        schedule,
        steps.penalty,
        covariates,
        networks.numbers,
        count,
        size,
        int(steps.family == "bernoulli"),
        KNOTS=networks.knots_per_number,
        num_warps=kernels.WARPS,
    )


def _small_case(device: torch.device, knots_per_number: int) -> Arguments:
    """Two copies and two steps, on more covariates and more levels than a tile holds."""
    rng = Stream(0).generator()
    rows, levels = 300, knots_per_number + 3
    numbers = rng.standard_normal((rows, 8))
    numbers[:, 0] = numbers[:, 0].round()
    values = np.hstack([numbers, np.eye(levels)[rng.integers(levels, size=rows)]])
    x = Features(
        torch.as_tensor(values[None], device=device), [], categories=[range(8, 8 + levels)]
    )
    knots = Knots.fit(x, knots_per_number)

    def normal(*shape: int) -> Tensor:
        return torch.as_tensor(rng.standard_normal(shape, np.float32), device=device)

    networks = Networks.start(knots, [Stream(0)], normal(2, knots.first[-1], CHANNELS), normal(2))
    networks.weights.add_(0.05 * normal(*networks.weights.shape))
    places = torch.as_tensor(rng.integers(rows, size=(2, 256)), device=device)
    minibatches = Minibatch(places, normal(2, 256).sigmoid(), normal(2, 256).exp() / 200)
    steps = Steps(minibatches, normal(2).exp(), normal(2, 2).exp() / 100, 3, "gaussian")
    return networks, knots.positions(x), steps, Adam.start(networks, 0.01)


def _first_steps(steps: Steps) -> Steps:
    """Training magnifies rounding, so only a few steps can be compared."""
    size = steps.rows.y.shape[1] // len(steps.share)
    first = slice(COMPARED_STEPS)
    rows = steps.rows.split(COMPARED_STEPS * size)[0]
    return steps._replace(rows=rows, share=steps.share[first], penalty=steps.penalty[:, first])


def _trial(
    engine: Callable[..., None], networks: Networks, positions: Tensor, steps: Steps, adam: Adam
) -> list[Tensor]:
    """How the weights and the moments move, in each family.

    The tensor code runs in float64, since torch may be allowed to cut its float32 products to TF32.
    """
    steps = _first_steps(steps)
    if engine is network.train:
        networks, positions, steps, adam = in_float64((networks, positions, steps, adam))
    start = networks.weights.clone()
    for family in ("gaussian", "bernoulli"):
        engine(networks, positions, steps._replace(family=family), adam)
    return [each.float() for each in (networks.weights - start, adam.average, adam.average_square)]


KERNEL = Kernel(
    "network training",
    train,
    network.train,
    _small_case,
    {"rtol": 1e-3, "atol": 2e-5},
    lambda networks, *_: (networks.knots_per_number,),
    _trial,
)
