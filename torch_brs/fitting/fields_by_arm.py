"""Fine fields for the nuisances that are synthesised within each arm."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_brs.data.batch import Batch, membership
from torch_brs.fitting.finding_fields import fit_fields
from torch_brs.fitting.fine_fields import FineFields, Fitting
from torch_brs.fitting.second_order import Doubted
from torch_brs.learners.crossfit import CrossFit


def _arm_indicators(z: Tensor, arms: int) -> Tensor:
    return membership(z, arms)[:, 1:].mT.double()


def arm_offsets(found: FineFields, values: Tensor, mean: Tensor, fold: Tensor | None) -> Tensor:
    """(replicate, arm, row), from the outcome learners' ``mean`` (replicate, arm, row, learner)."""
    arms = mean.shape[1]
    control = torch.zeros_like(values[..., 0]).long()
    by_arm = [
        found.offset(values, mean[:, arm], _arm_indicators(control + arm, arms), fold)
        for arm in range(arms)
    ]
    return torch.stack(by_arm, 1)


def fittings_of(crossfit: CrossFit, batch: Batch) -> list[Fitting]:
    """One for each synthesis, except that the outcome's arms share their fields."""
    values, mean = batch.x.values, crossfit.restrained(crossfit.mean)
    y, _, weight, family = crossfit.responses
    if crossfit.role == "outcome":
        own_arm = mean.take_along_dim(batch.z[:, None, :, None], 1).squeeze(1)
        treatments = _arm_indicators(batch.z, batch.x.arm_count)
        return [Fitting(values, own_arm, y[:, 0], weight.sum(1), family, treatments)]
    parts = zip(mean.unbind(1), y.unbind(1), weight.unbind(1))
    return [Fitting(values, *each, family, values[..., :0]) for each in parts]


def with_fine_fields(
    crossfits: Mapping[str, CrossFit], batch: Batch, held: Tensor, named: Sequence[tuple[str, ...]]
) -> tuple[dict[str, CrossFit], FineFields, list[Doubted]]:
    """The ``crossfits`` with their offsets, the outcome's fields, and the supports in doubt.

    What only the treatment depends on is no confounder, so its residuals are not searched.
    """
    fittings = {name: fittings_of(each, batch) for name, each in crossfits.items()}
    means = [name for name, each in crossfits.items() if each.role in ("outcome", "response")]
    searched = [each for name in means for each in fittings[name]]
    others = [each for name, own in fittings.items() if name not in means for each in own]
    doubted = fit_fields(searched, others, batch, held, named, [crossfits[k] for k in means])
    outcome = fittings["outcome"][0].found
    if not outcome.fields:
        return dict(crossfits), outcome, doubted
    fold = held.long().argmax(1)

    def offset(crossfit: CrossFit, own: list[Fitting]) -> Tensor:
        if crossfit.role == "outcome":
            return arm_offsets(outcome, batch.x.values, crossfit.restrained(crossfit.mean), fold)
        return torch.stack([k.found.offset(k.values, k.mean, k.treatments, fold) for k in own], 1)

    shifted = {k: replace(each, offset=offset(each, fittings[k])) for k, each in crossfits.items()}
    return shifted, outcome, doubted
