"""The Riesz representer of a linear functional, learned from the functional alone.

The representer α of m minimises E[α(W)² − 2·m(W, α)] (Chernozhukov, Newey and Singh, 2022). Each
candidate is a sum of given terms, each times a function of the covariates: a constant, a linear
function, or a small network. The same loss, out of fold, chooses their blend.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_brs._support import philox
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import moments, take

#: Each linear candidate's ridge on the terms themselves, and on their products with covariates.
RIDGES = (0.002, 1e6), (0.1, 1e6), (0.01, 1.0), (0.01, 0.1)
#: In a wider table, only the network lets the terms' coefficients vary.
MOST_CROSSED = 30
#: The candidates learn from at most so many random rows.
MOST_ROWS = 2**15
ROWS_AT_ONCE = 2**13
#: Covariates and the network's inputs are held within so many SDs.
MOST_SDS = 4.0
HIDDEN = 32
MINIBATCH = 256
#: The network takes a step for so many rows, within these limits.
ROWS_PER_STEP, FEWEST_STEPS, MOST_STEPS = 20, 60, 600
RATE, DECAY = 0.03, 0.001
BLENDING_SWEEPS = 30


class Rows(NamedTuple):
    terms: Tensor  #: (replicate, point, row, term); the first point is the row itself
    coefficient: Tensor  #: (replicate, functional, point, row)
    covariates: Tensor  #: (replicate, row, feature)
    weight: Tensor  #: (replicate, row), as are the next two
    mask: Tensor  #: whether α² counts there
    fold: Tensor

    def at(self, rows: Tensor) -> Rows:
        terms = self.terms.take_along_dim(rows[:, None, :, None], 2)
        coefficient = self.coefficient.take_along_dim(rows[:, None, None], 3)
        return Rows(terms, coefficient, *(take(each, rows) for each in self[2:]))

    def is_in(self, folds: int) -> Tensor:
        """(replicate, fold, row)."""
        return self.fold.unsqueeze(1) == torch.arange(folds, device=self.fold.device).unsqueeze(1)

    def training_share(self, folds: int) -> Tensor:
        weight = self.weight.unsqueeze(1) * ~self.is_in(folds)
        return weight / weight.sum(2, True).clamp_min(1e-300)

    @property
    def crossed(self) -> Tensor:
        """(replicate, row, function): 1, and the covariates that the linear candidates use."""
        count = self.covariates.shape[2] * (self.covariates.shape[2] <= MOST_CROSSED)
        return pad(self.covariates[..., :count].clamp(-MOST_SDS, MOST_SDS), (1, 0), value=1.0)

    @property
    def inputs(self) -> Tensor:
        """(replicate, 1, point × row, input), for the network."""
        covariates = self.covariates.unsqueeze(1).expand(-1, self.terms.shape[1], -1, -1)
        joined = torch.cat([self.terms, covariates], 3).clamp(-MOST_SDS, MOST_SDS)
        return joined.flatten(1, 2).unsqueeze(1)


def _linear(rows: Rows, folds: int) -> Tensor:
    """The coefficients, (replicate, fold, candidate, functional, function, term)."""
    crossed, share = rows.crossed, rows.training_share(folds)
    basis = (crossed.unsqueeze(3) * rows.terms[:, 0].unsqueeze(2)).flatten(2)
    by_fold = (share * rows.mask.unsqueeze(1)).unbind(1)
    gram = torch.stack([(basis * each.unsqueeze(2)).mT @ basis for each in by_fold], 1)
    of_terms = torch.einsum("rmpi,rpit->rmit", rows.coefficient, rows.terms)
    moment = torch.stack(
        [(crossed * k.unsqueeze(2)).mT.unsqueeze(1) @ of_terms for k in share.unbind(1)], 1
    )
    # A function that is 0 at all the rows may not be at the other points, and would have no bound.
    size = gram.diagonal(dim1=2, dim2=3)
    is_seen = size > 1e-10
    is_plain = torch.arange(size.shape[2], device=size.device) < rows.terms.shape[3]
    wanted = (moment.flatten(3) * is_seen.unsqueeze(2)).mT
    found = []
    for on_terms, on_products in RIDGES:
        ridge = (size * on_terms).where(is_plain, size * on_products).where(is_seen, 1.0)
        root = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L
        found.append(torch.cholesky_solve(wanted, root).mT.reshape(moment.shape))
    return torch.stack(found, 2)


def _linear_values(rows: Rows, coefficients: Tensor) -> Tensor:
    """(replicate, fold, candidate, functional, point, row)."""
    by_term = torch.einsum("rix,rfcmxt->rfcmit", rows.crossed, coefficients)
    return torch.einsum("rfcmit,rpit->rfcmpi", by_term, rows.terms)


class _Network(NamedTuple):
    """One for each replicate and fold."""

    inner: Tensor  #: (replicate, fold, input, hidden)
    outer: Tensor  #: (replicate, fold, hidden, functional × term)

    def hidden(self, rows: Rows) -> Tensor:
        return (rows.inputs @ self.inner).tanh()

    def values(self, rows: Rows, hidden: Tensor) -> Tensor:
        """(replicate, fold, functional, point, row)."""
        points, count, terms = rows.terms.shape[1:]
        by_term = (hidden @ self.outer).view(*hidden.shape[:2], points, count, -1, terms)
        return (by_term * rows.terms[:, None, :, :, None]).sum(-1).movedim(-1, 2)

    def gradient(self, rows: Rows, hidden: Tensor, in_values: Tensor) -> _Network:
        by_term = in_values.movedim(2, -1).unsqueeze(-1) * rows.terms[:, None, :, :, None]
        by_term = by_term.flatten(4).flatten(2, 3)
        in_sums = by_term @ self.outer.mT * (1 - hidden.square())
        return _Network(rows.inputs.mT @ in_sums, hidden.mT @ by_term)


def _trained(rows: Rows, start: Tensor, streams: Sequence[Stream]) -> list[_Network]:
    """What is to be added to the linear candidate ``start``: early in training, and at its end."""
    (replicates, folds, _, functionals), count = start.shape[:4], rows.fold.shape[1]
    inputs = rows.terms.shape[3] + rows.covariates.shape[2]
    uniform = philox.random(streams, "representer", inputs * HIDDEN, start.device).double()
    inner = (uniform - 0.5).view(-1, 1, inputs, HIDDEN) * (12 / inputs) ** 0.5
    outer = start.new_zeros(replicates, folds, HIDDEN, functionals * rows.terms.shape[3])
    network = _Network(inner.repeat(1, folds, 1, 1), outer)
    averages = [torch.zeros_like(each) for each in network]
    squares = [torch.zeros_like(each[..., :1, :1]) for each in network]
    steps = min(max(count // ROWS_PER_STEP, FEWEST_STEPS), MOST_STEPS)
    place = torch.arange(min(MINIBATCH, count), device=start.device).expand(replicates, -1)
    kept = []
    for step in range(1, steps + 1):
        some = rows.at((place + step * MINIBATCH) % count)
        hidden = network.hidden(some)
        alpha = _linear_values(some, start)[:, :, 0] + network.values(some, hidden)
        slope = -some.coefficient.unsqueeze(1).repeat(1, folds, 1, 1, 1)
        slope[:, :, :, 0] += alpha[:, :, :, 0] * some.mask[:, None, None]
        gradient = network.gradient(
            some, hidden, slope * some.training_share(folds)[:, :, None, None]
        )
        for weights, own, average, square in zip(network, gradient, averages, squares):
            average.lerp_(own + DECAY * weights, 0.1)
            square.lerp_(own.square().mean((2, 3), keepdim=True), 1 / step)
            weights.sub_(RATE * (1 - step / (steps + 1)) * average / (square.sqrt() + 1e-6))
        if step in (steps // 4, steps):
            kept.append(_Network._make(each.clone() for each in network))
    return kept


def _blend(rows: Rows, candidates: Tensor) -> Tensor:
    """Of (replicate, functional, candidate, point, row), with weights that are not negative."""
    share = (rows.weight / rows.weight.sum(1, True))[:, None, None]
    own = candidates[:, :, :, 0]
    gram = (own * share * rows.mask[:, None, None]) @ own.mT
    moment = (candidates * (rows.coefficient * share).unsqueeze(2)).sum((3, 4))
    size = gram.diagonal(dim1=2, dim2=3).clamp_min(1e-300)
    weights = (moment.sum(2, True) / gram.sum((2, 3)).unsqueeze(2).clamp_min(1e-300)).clamp_min(0)
    weights = weights.repeat(1, 1, size.shape[2])
    for number in list(range(size.shape[2])) * BLENDING_SWEEPS:
        left = moment[..., number] - (gram[:, :, number] * weights).sum(2)
        weights[..., number] = (weights[..., number] + left / size[..., number]).clamp_min(0)
    return (weights[..., None, None] * candidates).sum(2)


def out_of_fold(rows: Rows, folds: int, streams: Sequence[Stream]) -> Tensor:
    """α at each point, (replicate, functional, point, row), as learned without that row's fold."""
    weight = (rows.weight * rows.mask).unsqueeze(2)
    centre, scale = (each.unsqueeze(1) for each in moments(rows.terms[:, 0], weight))
    rows = rows._replace(terms=pad((rows.terms - centre) / scale, (1, 0), value=1.0))
    count = rows.fold.shape[1]
    order = philox.permutations(streams, "representer's rows", count, rows.fold.device)
    training = rows.at(order[:, :MOST_ROWS])
    linear = _linear(training, folds)
    # The network works on representers of about the size 1.
    size = linear[:, :, 1].square().sum((3, 4)).mean(1).sqrt().clamp_min(1e-300)[..., None, None]
    scaled = training._replace(coefficient=training.coefficient / size)
    networks = _trained(scaled, linear[:, :, :1] / size[:, None, None], streams)
    blocks = []
    for place in torch.arange(count, device=order.device).split(ROWS_AT_ONCE):
        some = rows.at(place.expand(len(order), -1))
        values = _linear_values(some, linear)
        added = torch.stack([each.values(some, each.hidden(some)) for each in networks], 2)
        values = torch.cat([values, values[:, :, :1] + size[:, None, None] * added], 2)
        blocks.append((values * some.is_in(folds)[:, :, None, None, None]).sum(1))
    return _blend(rows, torch.cat(blocks, -1).transpose(1, 2))
