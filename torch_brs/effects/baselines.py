"""The comparators: AIPW with a single learner, or with a fixed average of the learners."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Batch
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.scores import Nuisance, score
from torch_brs.learners.crossfit import Panel
from torch_brs.learners.linear import LinearFit


def averaging_weights(panel: Panel, counts: Tensor) -> dict[str, Tensor]:
    """Weights (replicate, arm, learner) of SA and, for in-sample likelihood fits, SIC and BMA.

    SIC's are Akaike weights. BMA's are posterior model probabilities by the BIC approximation.
    """
    weights = {"SA": torch.full_like(panel.mean[:, :, 0], 1 / len(panel.fitted))}
    fits = [fit.predictor for fit in panel.fitted.values() if not fit.pooled or fit.arms == 1]
    solutions = [fit.solution for fit in fits if isinstance(fit, LinearFit)]
    if panel.folds == 1 and len(solutions) == len(panel.fitted):
        log_likelihood = torch.stack([s.log_likelihood for s in solutions], -1)
        df = torch.stack([s.df for s in solutions], -1)
        weights["SIC"] = (log_likelihood - df).softmax(-1)
        weights["BMA"] = (log_likelihood - df * counts.log().unsqueeze(-1) / 2).softmax(-1)
    return weights


def _candidates(panel: Panel, counts: Tensor) -> dict[str, Tensor]:
    mean = panel.expected()
    averages = averaging_weights(panel, counts)
    blends = {name: (mean * weight.unsqueeze(2)).sum(-1) for name, weight in averages.items()}
    return dict(zip(panel.fitted, mean.unbind(-1))) | blends


def comparators(outcome: Panel, propensity: Panel, batch: Batch) -> dict[str, Nuisance]:
    """Each comparator's fixed nuisances, (replicate, unit).

    An outcome learner goes with the propensity learner of its name, or else with their average.
    """
    counts = torch.stack([batch.weight_within(batch.z == arm).sum(1) for arm in (0, 1)], 1)
    propensities = _candidates(propensity, counts.sum(1, keepdim=True))
    return {
        name: Nuisance(mean[:, 0], mean[:, 1], propensities.get(name, propensities["SA"])[:, 0])
        for name, mean in _candidates(outcome, counts).items()
    }


def held_out_stack(batch: Batch, outcome: Panel, propensity: Panel) -> np.ndarray:
    """μ0, μ1 and π of one data set, (3, unit), each the best convex blend of its learners.

    With one weight a learner, it cannot fit a row's own noise as a synthesis can.
    """

    def blend(panel: Panel, arm: int, y: Tensor, inside: Tensor) -> np.ndarray:
        predictions = to_numpy(panel.expected()[0, arm])
        root = np.sqrt(to_numpy(batch.weight * inside))[0, :, None]
        errors = root * (predictions - to_numpy(y)[0, :, None]) / np.linalg.norm(root)
        # Up to their scale, these weights minimise the error among those that add up to 1.
        system = np.vstack([errors, np.ones(errors.shape[1])])
        weights = nnls(system, np.append(np.zeros(len(errors)), 1.0))[0]
        return predictions @ weights / weights.sum()

    arms = [blend(outcome, arm, batch.target, batch.z == arm) for arm in (0, 1)]
    return np.stack([*arms, blend(propensity, 0, batch.z, batch.z >= 0)])


def plug_in(
    estimand: str,
    nuisances: Iterable[Nuisance],
    y: Tensor,
    z: Tensor,
    weight: Tensor,
    clip: float,
    bootstrap: Bootstrap,
    draws: int,
) -> tuple[Tensor, Tensor]:
    """Estimates (replicate, comparator), and Bayesian-bootstrap draws with the nuisances fixed.

    The draws are (replicate, draw, comparator), and come from one matrix product a block.
    """
    scores = [torch.broadcast_tensors(*score(estimand, each, y, z, clip)) for each in nuisances]
    top, bottom = (torch.stack(side, -1) for side in zip(*scores))
    estimate = (weight.unsqueeze(1) @ top) / (weight.unsqueeze(1) @ bottom)
    table = torch.cat([top - estimate * bottom, bottom], -1).float()
    # On a CPU a block should stay in the cache; on a GPU it should keep the device busy.
    step = max(1, (2**17 if y.device.type == "cpu" else 2**24) // y.numel())
    sums = [bootstrap.next(min(step, draws - done))[:, 0] @ table for done in range(0, draws, step)]
    deviation, total = torch.cat(sums, 1).chunk(2, -1)
    return estimate.squeeze(1), estimate + deviation / total
