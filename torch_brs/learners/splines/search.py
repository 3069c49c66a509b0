"""Choose the terms in rounds. Each adds some nominees, and then drops all that do not pay."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support.tensors import quantise, settled, take
from torch_brs.learners.splines.nominees import Model, Sample, highest, nominate, untied
from torch_brs.learners.splines.pruning import prune
from torch_brs.learners.splines.terms import Terms, columns, gram
from torch_brs.learners.tails import LONG_TAIL, kurtosis

#: In noise variances, what a term of one factor must gain, and what each further factor adds.
#: Noise alone gains about twice the logarithm of the number of terms that were tried.
COST = 8.0
FACTOR_COST = 6.0
#: Those suit up to 20 covariates and the treatment. With more tries, a factor must gain more.
USUAL_FEATURES = 21
#: A term costs more where the residuals' variance is over so many times the usual.
NOISIER = 2.0
#: The variance of a coefficient's prior, for a standardised response.
PRIOR_VARIANCE = 0.3
#: A fit stops after so many rounds on end that gain under this many noise variances, net of costs.
PATIENCE = 2
LEAST_PROGRESS = 2.0


class Limits(NamedTuple):
    rounds: int
    terms: int
    places: int  #: at how many a round seeks a factor
    nominees: int


def _costs(nominees: Terms, values: Tensor, noise_ratio: Tensor, features: int) -> Tensor:
    """Where the noise is larger than usual, so is the gain that it can fake."""
    mass = values.square()
    local = (mass @ noise_ratio.unsqueeze(-1)).squeeze(-1) / mass.sum(-1).clamp_min(1e-300)
    usual = COST + FACTOR_COST * (nominees.degree - 1).clamp_min(0)
    usual = usual + nominees.degree * 2 * math.log(max(1, features / USUAL_FEATURES))
    return usual * (local / NOISIER).clamp_min(1)


def _covariance(products: Tensor, present: Tensor, ridge: Tensor) -> Tensor:
    """Of the coefficients, over the noise variance. Padding is cut off from the rest."""
    both = present.unsqueeze(1) & present.unsqueeze(2)
    precision = products * both + torch.diag_embed(ridge + 1e-9 * products.diagonal(dim1=1, dim2=2))
    eye = torch.eye(present.shape[1], device=present.device, dtype=products.dtype)
    cholesky = torch.linalg.cholesky_ex(precision).L
    inverse_cholesky = torch.linalg.solve_triangular(cholesky, eye, upper=False)
    return inverse_cholesky.mT @ inverse_cholesky


def _next_model(
    sample: Sample, model: Model, limits: Limits, uniforms: Tensor, on: Tensor
) -> Model:
    """A fit that is no longer going ``on`` gets no nominees."""
    weight = sample.root_weight.square()
    y = (sample.root_weight * sample.y).unsqueeze(1)
    design = columns(model.terms, sample.x, sample.root_weight)
    residual = (y - model.coefficient.unsqueeze(1) @ design).squeeze(1)
    nominees, real = nominate(
        sample, model, design, residual, uniforms, limits.places, limits.nominees
    )
    candidates = Terms.joined([model.terms, nominees])
    all_values = columns(candidates, sample.x, sample.root_weight)
    values = all_values[:, design.shape[1] :]
    noise_ratio = residual.square() / weight.clamp_min(1e-300) / model.noise
    cost = torch.cat([model.cost, _costs(nominees, values, noise_ratio, sample.x.shape[1])], 1)
    present = torch.cat([model.present, real & on], 1)
    moment = (all_values @ y.mT).squeeze(-1) * present
    covariance = _covariance(gram(all_values), present, model.noise / PRIOR_VARIANCE)
    coefficient = (covariance @ moment.unsqueeze(-1)).squeeze(-1)
    rows = weight.sum(1, True)

    def noise_of(coefficient: Tensor, present: Tensor) -> Tensor:
        left = y.square().sum(-1) - (coefficient * moment).sum(1, True)
        return left.clamp_min(1e-6 * rows) / (rows - present.sum(1, True)).clamp_min(1)

    due = cost * noise_of(coefficient, present) / untied(torch.ones_like(cost))
    coefficient, present = prune(limits.terms, covariance, coefficient, present, due)
    on_host = present.device.type == "cpu"  # there, reading how many are left costs nothing
    kept = highest(present.double(), int(present.sum(1).max()) if on_host else limits.terms)
    terms = candidates.take(kept)
    noise = noise_of(coefficient, present)
    coefficient, present, cost = (take(part, kept) for part in (coefficient, present, cost))
    return Model(terms, quantise(coefficient, 2.0**-24), present, cost, noise)


def _padded(model: Model, size: int) -> Model:
    numbers = torch.arange(size, device=model.noise.device).expand(len(model.noise), -1)
    real = numbers < model.present.shape[1]
    index = numbers * real
    parts = model.coefficient, model.present, model.cost
    coefficient, present, cost = (take(part, index) * real for part in parts)
    return Model(model.terms.take(index), coefficient, present, cost, model.noise)


def _chosen(on: Tensor, new: Model, old: Model) -> Model:
    """The ``new`` model for the fits that are going ``on``, and the ``old`` one for the others."""
    size = max(new.present.shape[1], old.present.shape[1])
    new = _padded(new, size)
    old = _padded(old, size)
    terms = Terms._make(torch.where(on[..., None], *pair) for pair in zip(new.terms, old.terms))
    return Model(terms, *(torch.where(on, *pair) for pair in zip(new[1:], old[1:])))


def _shrunk(sample: Sample, model: Model) -> Model:
    """For a long-tailed response, scale the fit down as far as its leave-one-out predictions ask.

    Several terms together can single out one wild value, and so gain more than each one costs.
    """
    weight = sample.root_weight.square()
    long_tailed = kurtosis(sample.y, weight) > LONG_TAIL
    if settled(~long_tailed, 0):
        return model
    design = columns(model.terms, sample.x, sample.root_weight) * model.present.unsqueeze(-1)
    covariance = _covariance(gram(design), model.present, model.noise / PRIOR_VARIANCE)
    leverage = (design * (covariance @ design)).sum(1).clamp_max(0.99)
    y = sample.root_weight * sample.y
    fitted = (model.coefficient.unsqueeze(1) @ design).squeeze(1)
    left_out = (fitted - leverage * y) / (1 - leverage)
    slope = (left_out * y).sum(1, True) / left_out.square().sum(1, True).clamp_min(1e-300)
    # The search has chosen the terms for these rows, so what is left must still pay their cost.
    pays = slope * (left_out * y).sum(1, True) > model.noise * (model.cost * model.present).sum(
        1, True
    )
    factor = torch.where(long_tailed, quantise(slope * pays, 2.0**-10).clamp(0, 1), 1.0)
    return model._replace(coefficient=factor * model.coefficient)


def search(sample: Sample, limits: Limits, uniforms: Tensor) -> Model:
    """``uniforms`` is (fit, round, term × factor), and chooses what each round tries."""
    weight = sample.root_weight.square()
    rows = weight.sum(1, True)
    mean = (weight * sample.y).sum(1, True) / rows
    noise = (weight * (sample.y - mean).square()).sum(1, True) / rows + 1e-6
    one = torch.ones_like(mean)
    model = Model(Terms.constant(mean), mean, one.bool(), COST * one, noise)
    least = torch.inf * one
    waited = 0 * one
    for number in range(limits.rounds):
        on = waited < PATIENCE
        if settled(~on, number):
            break
        model = _chosen(on, _next_model(sample, model, limits, uniforms[:, number], on), model)
        loss = rows * model.noise.log() + (model.cost * model.present).sum(1, True)
        waited = (waited + 1) * ~(on & (loss < least - LEAST_PROGRESS))
        least = least.minimum(loss)
    return _padded(_shrunk(sample, model), limits.terms)
