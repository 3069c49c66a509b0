"""A small network whose settings follow the data, trained in two stages."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from brs_kernels.cpu.network import CHANNELS, LAYER, SKIP
from torch_brs._support import progress
from torch_brs._support.checks import whole_number
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import first_true, quantise, some_rows
from torch_brs.data.batch import Features
from torch_brs.learners.fast_mlp import fused, network, triton_training
from torch_brs.learners.fast_mlp.interactions import MOST_COVARIATES, interacting_functions
from torch_brs.learners.fast_mlp.knots import Knots
from torch_brs.learners.fast_mlp.network import USUAL_COVARIATES, Adam, Networks, Steps
from torch_brs.learners.fast_mlp.rows import TRAINING_SHARE, Rows
from torch_brs.learners.folds import validation_rows
from torch_brs.learners.neural.mlp import constant_fit
from torch_brs.learners.neural.training import RATE_RISE
from torch_brs.learners.protocol import Learner, Task

#: For minibatches of 64. It rises a little with their size.
LEARNING_RATE = 0.008
#: The weights' prior precision at 1,000 rows. It and the powers below were set on trial designs.
PRECISION = {"gaussian": 12.0, "bernoulli": 5.0}
#: The penalty rises over this share of the steps, or it would switch off what is not yet learned.
PENALTY_RISE = 0.3
#: The pilot's share of the steps, and the noise's share of the variance that it assumes.
PILOT_SHARE = 0.25
PILOT_NOISE = 0.2
#: Interactions are sought among at most so many rows.
SCANNED_ROWS = 2**13
IMPORTANCE_ROWS = 256
MOST_VALIDATION_ROWS = 1000
#: So many rows of minibatches are drawn at a time, for each copy.
ROWS_AT_ONCE = 2**15


def _engine(values: Tensor) -> ModuleType:
    return fused if values.device.type == "cpu" else network


def _batch_size(rows: int) -> int:
    return 64 if rows <= 20_000 else 128 if rows <= 50_000 else 256


def _train(
    networks: Networks, positions: Tensor, rows: Rows, steps: int, noise: Tensor, family: str
) -> None:
    """Find the posterior mode. ``noise`` (copy, 1) is its variance."""
    size = _batch_size(positions.shape[1])
    adam = Adam.start(networks, LEARNING_RATE * (size / 64) ** 0.2)
    step = torch.arange(steps, device=positions.device, dtype=torch.float32)
    share = ((step + 1) / RATE_RISE).minimum((steps - step) / (1 - RATE_RISE)) / steps
    rise = (step / (PENALTY_RISE * steps)).clamp_max(1)
    width = max(1, positions.shape[2] / USUAL_COVARIATES)
    evidence = rows.effective_size.double()  # in float32, processors round a power differently
    precision = PRECISION[family] * width**0.25 * (evidence / 700) ** 0.15
    penalty = (precision * noise / evidence).float()
    train = fused.train
    if positions.device.type != "cpu":
        train = partial(triton_training.KERNEL.run, positions.device)
    for done in progress.steps(range(0, steps, ROWS_AT_ONCE // size)):
        some = slice(done, done + ROWS_AT_ONCE // size)
        minibatches = rows.minibatches(done, len(share[some]), size)
        next_steps = Steps(minibatches, share[some], penalty * rise[some], done, family)
        train(networks, positions, next_steps, adam)


def _noise(pilot: Networks, positions: Tensor, rows: Rows) -> Tensor:
    """(copy, 1), from the ``rows`` that the pilot held out, if it could hold out any."""
    if not (width := rows.listed.y.shape[1]):
        return torch.full_like(rows.effective_size, PILOT_NOISE)
    held = rows.first(width)
    eta = _engine(positions).evaluate(pilot, positions, held.rows)
    noise = (held.weight * (held.y - eta).square()).sum(1, True).where(rows.length > 0, PILOT_NOISE)
    # Steps of a quarter keep the rounding of a sum from changing the whole course of training.
    return quantise(noise.double().clamp(1e-6, 1).log(), 0.25).exp()


def _use(networks: Networks) -> Tensor:
    """(copy, covariate): the size of the weights that read it."""
    scale, *others = networks.weights.split(networks.sizes, 1)
    reading = others[LAYER - 1].unflatten(1, (scale.shape[1], -1)).square().sum(-1)
    reading = reading + others[SKIP - 1][:, : scale.shape[1]].square()
    return (scale.square() * reading).unflatten(1, (-1, CHANNELS)).sum(-1)


def _interactions(pilot: Networks, knots: Knots, positions: Tensor, task: Task) -> Tensor:
    rows = Rows.of(task, task.train).first(min(SCANNED_ROWS, task.y.shape[1]))
    eta = _engine(positions).evaluate(pilot, positions, rows.rows)
    residual = rows.weight * (rows.y - (eta if task.family == "gaussian" else eta.sigmoid()))
    spans = knots.spans.repeat_interleave(task.train.shape[1], 0)
    parts = rows.of(positions), residual, spans, _use(pilot)
    # A CPU takes a copy at a time, so that a batch cannot change how its sums are rounded.
    step = 1 if positions.device.type == "cpu" else len(eta)
    found = [
        interacting_functions(own, left, span, use, pilot.first_knot, knots.first[-1])
        for own, left, span, use in zip(*(part.split(step) for part in parts))
    ]
    return torch.cat(found)


@dataclass(frozen=True)
class FastMLPFit:
    knots: Knots
    networks: Networks
    members: int

    def importance(self, x: Features) -> Tensor:
        """(replicate, feature): how far predictions move when it is taken from another row.

        That is the root of Sobol's total index, unscaled. A category's columns share its own.
        """
        values = some_rows(x.values, IMPORTANCE_ROWS)
        positions = self.knots.positions(replace(x, values=values))
        replicates, rows, covariates = positions.shape
        all_rows = torch.arange(replicates * rows, device=values.device).view(replicates, -1)
        by_copy = all_rows.repeat_interleave(len(self.networks.weights) // replicates, 0)
        others = positions[:, Stream(0).child("importance").generator().permutation(rows)]

        def average(at: Tensor) -> Tensor:
            eta = _engine(at).evaluate(self.networks, at, by_copy)
            return eta.reshape(replicates, -1, rows).double().mean(1)

        usual = average(positions)
        swapped = torch.eye(covariates, device=values.device, dtype=torch.bool)
        moves = [average(torch.where(each, others, positions)) - usual for each in swapped]
        return torch.stack(moves, 1).square().mean(-1).sqrt()[:, self.knots.covariate_of_column]

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        replicates, fits, rows = wanted.shape
        positions = self.knots.positions(x)
        places = first_true(wanted.flatten(0, 1))[0].unflatten(0, (replicates, fits))
        first_row = rows * torch.arange(replicates, device=places.device).view(-1, 1, 1)
        by_copy = (places + first_row).flatten(0, 1).repeat_interleave(self.members, 0)
        eta = _engine(positions).evaluate(self.networks, positions, by_copy)
        eta = eta.reshape(replicates, fits, self.members, -1)
        spread = eta.var(2) / self.members if self.members > 1 else torch.zeros_like(eta[:, :, 0])
        mean, var = eta.new_zeros(2, *wanted.shape)
        return mean.scatter_(-1, places, eta.mean(2)), var.scatter_(-1, places, spread)


class FastMLP(Learner):
    """A small network for tables, with nothing to tune, that takes about as long as boosting.

    It learns a curve for each number and a vector for each level, and treats a number with few
    values as both. A short pilot run measures the noise, which sets the penalty, and its residuals
    are searched for interactions, from which the final run starts.

    Parameters
    ----------
    members
        How many networks are averaged. The variance is that of their average, or 0 for one.
    steps
        Of the final run. By default about 1,100 at 1,000 rows, and 3,900 larger ones at
        100,000. A yes/no response gets a fifth to a half of those.
    """

    pooled = True
    takes_weights = True
    _batched = True

    def __init__(self, members: int = 1, steps: int | None = None) -> None:
        self.members = members
        self.steps = steps

    def _steps(self, rows: int, family: str) -> int:
        if self.steps is not None:
            return whole_number("steps", self.steps, 1)
        thousands = max(rows, 300) / 1000
        seen = 72_000 * thousands**0.57
        if family == "bernoulli":  # a yes or a no says less, and few of them are soon memorised
            seen *= min(0.5, 0.22 * thousands**0.17)
        return round(seen / _batch_size(rows))

    def _bytes(self, rows: int, features: int, fits: int, family: str, fused: bool) -> float:
        copies = fits * self.members
        scanning = min(rows, SCANNED_ROWS) * min(features, MOST_COVARIATES) * 300
        by_copy = 48 * ROWS_AT_ONCE + 24 * rows + features * (2**15 + 4 * min(rows, SCANNED_ROWS))
        return 16 * rows * features + copies * by_copy + scanning * (1 if fused else fits)

    def fit(self, task: Task) -> FastMLPFit:
        members = whole_number("members", self.members, 1)
        steps = self._steps(task.y.shape[1], task.family)
        knots = Knots.fit(task.x)
        positions = knots.positions(task.x)
        line = knots.line.repeat_interleave(task.train.shape[1], 0).unsqueeze(-1)
        bias = constant_fit(task).flatten()

        if (task.train.sum(-1) < 2).any():
            raise ValueError("a fold leaves it fewer than two rows to train on")
        share = min(1 - TRAINING_SHARE, MOST_VALIDATION_ROWS / task.y.shape[1])
        held = validation_rows(task, share, "validation")
        held &= (task.train & ~held).any(-1, True)
        rows = Rows.of(task, task.train & ~held)
        streams = [each.child("pilot") for each in task.streams]
        pilot = Networks.start(knots, streams, pad(line, (0, CHANNELS - 1)), bias)
        noise = torch.full_like(
            rows.effective_size, PILOT_NOISE if task.family == "gaussian" else 1
        )
        with progress.stage(PILOT_SHARE / (members + PILOT_SHARE)):
            _train(pilot, positions, rows, max(1, round(PILOT_SHARE * steps)), noise, task.family)
        if task.family == "gaussian":
            noise = _noise(pilot, positions, Rows.of(task, held))
        base = torch.cat([line, _interactions(pilot, knots, positions, task)], -1)

        base, bias, noise = (each.repeat_interleave(members, 0) for each in (base, bias, noise))
        networks = Networks.start(knots, task.streams, base, bias)
        rows = Rows.of(task, task.train, members)
        with progress.stage(members / (members + PILOT_SHARE)):
            _train(networks, positions, rows, steps, noise, task.family)
        return FastMLPFit(knots, networks, members)
