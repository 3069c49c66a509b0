"""Terms that might improve a model. Each differs in one factor from a term that it has."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from brs_kernels.cpu.splines import ABOVE, BELOW, BLANK, FALLING, RISING
from torch_brs._support.tensors import take
from torch_brs.learners.splines.knots import Found, Grid, Places, best_knots
from torch_brs.learners.splines.terms import FACTORS, Terms, columns

#: Of more features, a round makes products of only so many.
MOST_FEATURES = 12
#: In choosing those, each use in the model counts as a gain of so many noise variances.
SCORE_PER_USE = 10.0
#: A gain counts for this much of its size, for each other factor in its term.
PRODUCT_SHARE = 0.75
#: Each place in a row counts for this much less, so that rounding error never breaks a tie.
TIE = 1e-6


class Sample(NamedTuple):
    """Each fit's training rows."""

    x: Tensor  #: (fit, feature, row)
    y: Tensor  #: (fit, row)
    root_weight: Tensor  #: (fit, row): the square root of its share of the effective size
    grid: Grid


class Model(NamedTuple):
    """Tensors begin with (fit, term). The first term is the constant, and padding comes last."""

    terms: Terms
    coefficient: Tensor
    present: Tensor  #: false for padding
    cost: Tensor  #: what the term must gain, in noise variances
    noise: Tensor  #: (fit, 1): its variance


class _Options(NamedTuple):
    """Tensors begin with (fit, option): a parent, and a factor for its blank ``place``."""

    parent: Terms
    place: Tensor
    feature: Tensor
    kind: Tensor
    code: Tensor
    gain: Tensor


def untied(scores: Tensor) -> Tensor:
    numbers = torch.arange(scores.shape[-1], device=scores.device, dtype=scores.dtype)
    return scores * (1 - TIE * numbers)


def highest(scores: Tensor, count: int) -> Tensor:
    return untied(scores).argsort(dim=1, descending=True, stable=True)[:, :count]


def _options(parent: Terms, place: Tensor, found: Found, features: Tensor) -> list[_Options]:
    """Each parent's best step, and its best hinge. ``features`` is (fit, place, feature)."""
    options = []
    for first, kinds in ((ABOVE, 1), (RISING, 2)):
        gain, code = (part[..., first : first + kinds].flatten(2) for part in found[:2])
        most, best = untied(gain).max(-1, True)
        feature = features.gather(-1, best // kinds)
        kind = first + best % kinds
        feature, kind, code = (each.squeeze(-1) for each in (feature, kind, code.gather(-1, best)))
        net = (most.squeeze(-1) - found.present_gain) * PRODUCT_SHARE**parent.degree
        options.append(_Options(parent, place, feature, kind, code, net))
    return options


def _alone(
    sample: Sample, model: Model, design: Tensor, residual: Tensor
) -> tuple[list[_Options], Tensor]:
    """Each feature's options as a term of its own, and their greatest gain."""
    nothing = torch.zeros_like(model.noise)
    places = Places(design[:, :1], nothing.long(), nothing)
    gain, code, _ = best_knots(sample.grid, residual, design, places)
    first = torch.zeros_like(code[:, 0, :, 0])
    by_feature = Found(gain.transpose(1, 2), code.transpose(1, 2), nothing)
    features = (first + torch.arange(first.shape[1], device=first.device)).unsqueeze(-1)
    return _options(model.terms.take(first), first, by_feature, features), gain[:, 0].amax(-1)


def _products(
    sample: Sample, model: Model, design: Tensor, residual: Tensor, chosen: Tensor, features: Tensor
) -> tuple[list[_Options], Tensor]:
    """The options at the ``chosen`` places, and what the factors that are there now gain."""
    term = chosen // FACTORS
    place = chosen % FACTORS
    whole = model.terms.take(term)
    blank = torch.zeros_like(place)
    parent = whole.with_factor(place, blank, blank, blank.to(residual))
    returned = take(model.coefficient, term) * (parent.degree < whole.degree)
    places = Places(columns(parent, sample.x, sample.root_weight), term, returned)
    found = best_knots(sample.grid.take(features), residual, design, places)
    features = features.unsqueeze(1).expand(-1, term.shape[1], -1)
    return _options(parent, place, found, features), found.present_gain


def _likely_features(model: Model, gain_alone: Tensor) -> Tensor:
    in_use = ((model.terms.kind != BLANK) & model.present.unsqueeze(-1)).flatten(1).to(gain_alone)
    uses = torch.zeros_like(gain_alone).scatter_add_(1, model.terms.feature.flatten(1), in_use)
    return highest(gain_alone / model.noise + SCORE_PER_USE * uses, MOST_FEATURES)


def _places_to_fill(model: Model, uniforms: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Random factors to replace and blanks to fill, as term × factor. Also which are no padding."""
    blank = model.terms.kind == BLANK
    allowed = model.present.unsqueeze(-1) & (~blank | (blank.cumsum(-1) == 1))
    allowed[:, 0] = False
    allowed = allowed.flatten(1)
    chosen = highest(allowed * uniforms[:, : allowed.shape[1]], count)
    return chosen, allowed.gather(1, chosen)


def nominate(
    sample: Sample,
    model: Model,
    design: Tensor,
    residual: Tensor,
    uniforms: Tensor,
    places: int,
    count: int,
) -> tuple[Terms, Tensor]:
    """The ``count`` best options, each with its mirror image and its parent, and which are real.

    Half as many terms are also nominated without a factor that gains little.
    So many ``places`` are tried. The design and the residual come times the root of the weights.
    """
    options, gain_alone = _alone(sample, model, design, residual)
    chosen, real = _places_to_fill(model, uniforms, places)
    features = _likely_features(model, gain_alone)
    products, present_gain = _products(sample, model, design, residual, chosen, features)
    options += [each._replace(gain=each.gain * real) for each in products]
    weakness = torch.where(real & (present_gain > 0), 1 / present_gain, 0.0)
    weakest = highest(weakness, count // 2)
    simpler = products[0].parent.take(weakest)
    parents, *rest = zip(*options)
    joined = [torch.cat(parts, 1) for parts in rest]
    best = highest(joined[-1], count)
    parent = Terms.joined(parents).take(best)
    place, feature, kind, code, gain = (part.gather(1, best) for part in joined)
    knots = sample.grid.knots
    knot = knots.flatten(1).gather(1, feature * knots.shape[-1] + code)
    mirror = torch.where(kind == ABOVE, BELOW, RISING + FALLING - kind)
    children = [parent.with_factor(place, feature, each, knot) for each in (kind, mirror)]
    promise = torch.cat([gain, gain, gain, weakness.gather(1, weakest)], 1)
    return Terms.joined([*children, parent, simpler]), promise > 0
