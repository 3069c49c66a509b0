"""The comparators: AIPW with a single learner, or with a fixed average of the learners."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.effects.bootstrap import Bootstrap, draws_per_block
from torch_brs.effects.scores import Nuisance, score
from torch_brs.learners.crossfit import Panel
from torch_brs.learners.linear import LinearFit


class Comparison(NamedTuple):
    """One comparator's average effect in each data set, in the outcome's units."""

    estimate: Tensor  #: (replicate,) the plug-in estimate
    draws: Tensor  #: (replicate, draw) by the Bayesian bootstrap, with the learners held fixed
    clipped: Tensor  #: (replicate,) how many propensities were clipped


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
    mean = panel.mean if panel.family == "gaussian" else panel.mean.sigmoid()
    averages = averaging_weights(panel, counts)
    blends = {name: (mean * weight.unsqueeze(2)).sum(-1) for name, weight in averages.items()}
    return dict(zip(panel.fitted, mean.unbind(-1))) | blends


def compare(
    batch: Batch, outcome: Panel, propensity: Panel, clip: float, draws: int
) -> dict[str, Comparison]:
    """An outcome learner goes with the propensity learner of its name, or else their average."""
    counts = torch.stack([(1 - batch.z).sum(1), batch.z.sum(1)], 1)
    propensities = _candidates(propensity, counts.sum(1, keepdim=True))
    scores, clipped = {}, []
    for name, mean in _candidates(outcome, counts).items():
        raw = propensities.get(name, propensities["SA"])[:, 0]
        nuisance = Nuisance(mean[:, 0], mean[:, 1], raw.clamp(clip, 1 - clip))
        scores[name] = score("ate", nuisance, batch.y, batch.z)[0]
        clipped.append((raw != nuisance.propensity).sum(1))
    table = torch.stack(list(scores.values()), -1)
    estimates = (table * batch.weight.unsqueeze(-1)).mean(1)
    bootstrap, blocks = Bootstrap(batch.streams, 1, batch.weight, batch.cluster), []
    centred, step = (table - estimates.unsqueeze(1)).float(), draws_per_block(batch.y)
    for start in range(0, draws, step):
        weights = bootstrap.next(min(step, draws - start))[:, 0]
        blocks.append(estimates.unsqueeze(1) + weights @ centred / weights.sum(-1, keepdim=True))
    spread = torch.cat(blocks, 1) * batch.scale.unsqueeze(-1)
    columns = zip((estimates * batch.scale).unbind(-1), spread.unbind(-1), clipped)
    return {name: Comparison(*column) for name, column in zip(scores, columns)}
