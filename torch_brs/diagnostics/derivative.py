"""How an error in its regressions moves any question's main estimand, by the scores' derivative."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_brs.effects.contrasts import Contrast
from torch_brs.effects.data import Data
from torch_brs.effects.question import BiasTerms, Fitted, Mean, Representer
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances, residuals

#: Of a difference quotient, in a statistic's posterior SDs.
STEP = 1e-3


def _slopes(record: Record, contrast: Contrast) -> dict[str, np.ndarray]:
    """Of the estimand in each score's means."""
    means = {name: each.mean((0, 1), keepdims=True) for name, each in record.draws.items()}

    def estimate(name: str, shift: np.ndarray) -> float:
        return contrast.effect(means | {name: means[name] + shift}).mean

    def slopes(name: str) -> np.ndarray:
        steps = np.diag(STEP * record.draws[name].std((0, 1)))
        rises = np.array([estimate(name, step) - estimate(name, -step) for step in steps])
        return rises / (2 * steps.diagonal()).clip(1e-300)

    return {name: slopes(name) for name in means}


def _linearised(record: Record, contrast: Contrast, data: Data, fitted: Fitted) -> Tensor:
    """The estimand to first order, less a constant."""
    slopes, reducer, columns = (
        _slopes(record, contrast),
        record.reducer("bias"),
        record.standardised,
    )
    total = torch.zeros((), dtype=torch.float64)
    for name, score in record.question.scores(data, fitted).items():
        scale = 1.0 if score.column is None else columns[score.column].scale.item()
        total = total + scale * reducer.estimate(score).flatten() @ torch.tensor(slopes[name])
    return total


def corrected_means(record: Record, direction: int = 0) -> dict[str, Tensor]:
    """The nuisances' means, with one direction of their error. The first is its mean."""
    means = record.fitted("means")
    directions = record.directions_by_name.items()
    return means | {name: means[name] + each[:, :, direction, None] for name, each in directions}


def moves_of_the_estimand(record: Record) -> dict[int, np.ndarray]:
    """For the treated arm, how far the correction's first two directions move the main estimand."""
    means = record.fitted("means"), corrected_means(record, 0), corrected_means(record, 1)
    (contrast,) = record.main_contrasts
    values = np.array(
        [_linearised(record, contrast, record.data_by_arm(), each).item() for each in means]
    )
    return {1: values[1:] - values[0]}


@torch.inference_mode(False)
@torch.enable_grad()
def by_derivative(record: Record, contrast: Contrast) -> list[Representer]:
    """One for each regression of an outcome."""
    data = record.data()
    fitted: dict[str, Tensor] = {}
    if record.has_nuisances_by_arm:
        fitted = {name: each.clone() for name, each in corrected_means(record).items()}
        data = record.data_by_arm()
        units, further = data.units, data.standardised
        nuisances = record.question.nuisances()
        means = [name for name, each in nuisances.items() if isinstance(each, Mean)]
        residual = {name: further[name] - units.own(fitted[name]) for name in means}
        residual["outcome"] = residuals(Nuisances.of(fitted), units)
        leaves = [fitted[name] for name in residual]
        own = [units.own(each) for each in leaves]
    else:
        names = [name for name in data.columns if f"residual of {name}" in data]
        residual = {name: data[f"residual of {name}"] for name in names}
        leaves = [data[name] for name in residual]
        own = [each.detach() for each in leaves]
    if not leaves:
        return []
    for leaf in leaves:
        leaf.requires_grad_()
    linearised = _linearised(record, contrast, data, fitted)
    gradients = torch.autograd.grad(linearised, leaves, materialize_grads=True)
    share = data.weight[0] / data.weight.sum()
    alphas = [-each.reshape(-1, data.rows).sum(0, True) / share for each in gradients]
    return [
        Representer(alpha, each.view(1, -1), values.reshape(-1, data.rows).mean(0, True))
        for alpha, each, values in zip(alphas, residual.values(), own)
    ]


def bias_terms(record: Record) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By arm, the imbalances and the residuals, each (regression, row)."""
    found = {}
    for contrast in record.main_contrasts:
        terms = contrast.question().bias_terms(record.data())
        if terms is None:
            terms = [BiasTerms(k.alpha, k.residual) for k in by_derivative(record, contrast)]
        if terms:
            imbalance, residual = (
                np.stack([k.flatten().numpy() for k in part]) for part in zip(*terms)
            )
            found[contrast.arm] = imbalance, residual
    return found
