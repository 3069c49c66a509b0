"""How an error in its regressions moves any question's main estimand, by the scores' derivative."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torch_brs.effects.data import Data
from torch_brs.effects.question import BiasTerms, Fitted, Mean
from torch_brs.effects.record import Record
from torch_brs.effects.scores import Nuisances, residuals

#: Of a difference quotient, in a statistic's posterior SDs.
STEP = 1e-3


def _slopes(record: Record) -> dict[str, np.ndarray]:
    """Of the main estimand in each score's means."""
    (contrast,) = record.main_contrasts
    means = {name: each.mean((0, 1), keepdims=True) for name, each in record.draws.items()}

    def estimate(name: str, shift: np.ndarray) -> float:
        return contrast.effect(means | {name: means[name] + shift}).mean

    def slopes(name: str) -> np.ndarray:
        steps = np.diag(STEP * record.draws[name].std((0, 1)))
        rises = np.array([estimate(name, step) - estimate(name, -step) for step in steps])
        return rises / (2 * steps.diagonal()).clip(1e-300)

    return {name: slopes(name) for name in means}


def _linearised(record: Record, data: Data, fitted: Fitted) -> Tensor:
    """The main estimand to first order, less a constant."""
    slopes, reducer, columns = _slopes(record), record.reducer("bias"), record.standardised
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
    values = np.array([_linearised(record, record.data_by_arm(), each).item() for each in means])
    return {1: values[1:] - values[0]}


def _by_derivative(record: Record) -> list[BiasTerms]:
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
    else:
        names = [name for name in data.columns if f"residual of {name}" in data]
        residual = {name: data[f"residual of {name}"] for name in names}
        leaves = [data[name] for name in residual]
    if not leaves:
        return []
    for leaf in leaves:
        leaf.requires_grad_()
    linearised = _linearised(record, data, fitted)
    gradients = torch.autograd.grad(linearised, leaves, materialize_grads=True)
    share = data.weight[0] / data.weight.sum()
    return [
        BiasTerms(-gradient.reshape(-1, data.rows).sum(0) / share, each.flatten())
        for gradient, each in zip(gradients, residual.values())
    ]


def bias_terms(record: Record) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """For the treated arm, the imbalances and the residuals, each (regression, row)."""
    with torch.inference_mode(False), torch.enable_grad():
        terms = record.question.bias_terms(record.data())
        terms = _by_derivative(record) if terms is None else terms
    if not terms:
        return {}
    imbalance, residual = (
        np.stack([each.flatten().numpy() for each in part]) for part in zip(*terms)
    )
    return {1: (imbalance, residual)}
