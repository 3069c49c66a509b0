"""Fit a preset's cheap learners first, and each costly one only where their residuals call for it.

A data set's own residuals decide. Those of a batch that need the same learners go on together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.constants import (
    FOUND_Z,
    LITTLE_NOISE,
    NETWORK_ERROR,
    NETWORK_ERROR_IF_WIDE,
    SUSPECTED_Z,
)
from torch_brs._support.notes import CAUTION, Note
from torch_brs._support.tensors import moments, of_replicates, of_some
from torch_brs.data.batch import Batch
from torch_brs.fitting.fields_by_arm import fittings_of
from torch_brs.fitting.finding_fields import is_searchable, search_of
from torch_brs.fitting.fine_fields import FineFields, Fitting
from torch_brs.learners.crossfit import CrossFit, with_probes
from torch_brs.learners.gp.learner import SKEWED
from torch_brs.learners.protocol import Need
from torch_brs.learners.stages import Shared, Stages, Wanted, learn_out_of_fold
from torch_brs.learners.tails import Compression, kurtosis
from torch_brs.residuals.search import TABLED

#: For the progress bar, the cheap learners' share of the time.
CHEAP_SHARE = 0.4


class Group(NamedTuple):
    """Data sets that have the same learners."""

    data_sets: list[int]  #: their places in the whole batch
    batch: Batch
    held: Tensor
    stages: Stages


def _relative_error(crossfit: CrossFit, fitting: Fitting) -> Tensor:
    """(replicate,): the blend's variance by the jackknife over folds, over its residuals'."""
    assert crossfit.probes is not None
    by_fold = (crossfit.probes.mean * fitting.found.stack.weight[:, None, None]).sum(-1)
    variance = (crossfit.folds - 1) * by_fold.var(2).mean((1, 2))
    return variance / moments(fitting.residual, fitting.precision)[1][:, 0].square()


def _has_long_tails(fitting: Fitting) -> Tensor:
    """(replicate,): in a covariate and in the response, for which the Gaussian process is made."""
    in_the_response = kurtosis(fitting.y, fitting.weight)[:, 0] > SKEWED
    in_a_covariate = Compression.fit(fitting.values).long.flatten(1).any(1)
    return in_the_response & in_a_covariate & (not fitting.found.is_bernoulli)


def _searched(crossfit: CrossFit, fittings: list[Fitting], batch: Batch, held: Tensor) -> CrossFit:
    found = [search_of(batch, k.eta, held)(k.residual, k.precision) for k in fittings]
    z = torch.stack([finding.z for own in found for finding in own.values()], 1).amax(1, True)
    best = found[0].get("direction")
    return replace(crossfit, clearest_z=z, direction=best and best.support.numerator[..., :-1])


def _examined(
    wanted: Wanted, crossfit: CrossFit, held: Tensor
) -> tuple[CrossFit, dict[str, Tensor]]:
    """With what was found out, and by learner whether each data set needs it."""
    batch = wanted.batch
    costly = {k: each._need for k, each in wanted.learners.items() if each._need != Need.ALWAYS}
    if not costly or crossfit.failures:
        return crossfit, dict.fromkeys(costly, batch.everyone[:: batch.repeats, 0])

    def by_data_set(values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, batch.repeats)).mean(1)

    fittings = fittings_of(crossfit, batch)
    crossfit = _searched(crossfit, fittings, batch, held)
    assert crossfit.clearest_z is not None
    z = by_data_set(crossfit.clearest_z[:, 0])
    is_met = {Need.STRUCTURE: z > FOUND_Z}
    if set(costly.values()) != {Need.STRUCTURE}:
        (fitting,) = fittings
        crossfit = with_probes(crossfit, wanted.learners, batch)
        # The bias is of the order of this error, and the effect's SD of one over this root.
        error = _relative_error(crossfit, fitting) * fitting.weight.sum(1).sqrt()
        most = NETWORK_ERROR_IF_WIDE if batch.x.values.shape[2] > TABLED[2] else NETWORK_ERROR
        is_met[Need.ERROR] = (by_data_set(error) > most) | (z > SUSPECTED_Z)
    if Need.PRECISION in costly.values():
        left, whole = (moments(k, fitting.weight)[1][:, 0] for k in (fitting.residual, fitting.y))
        has_little_noise = by_data_set((left / whole).square()) < LITTLE_NOISE
        is_met[Need.PRECISION] = has_little_noise | _has_long_tails(fitting)[:: batch.repeats]
    return crossfit, {name: is_met[need] for name, need in costly.items() if need}


def _of_some(crossfit: CrossFit, replicates: Tensor) -> CrossFit:
    if len(replicates) == len(crossfit.mean):
        return crossfit
    return of_some(crossfit, replicates, len(crossfit.mean))  # type: ignore[no-any-return]


def _can_choose(batch: Batch, wanted: Mapping[str, Wanted], held: Tensor) -> bool:
    """Only among a preset's own learners, and with residuals that can be searched."""
    learners = [each for own in wanted.values() for each in own.learners.values()]
    is_a_presets = all(each._need and not each._second_stage for each in learners)
    has_a_choice = any(each._need != Need.ALWAYS for each in learners)
    has_residuals = held.shape[1] > 1 and bool(batch.x.spans) and is_searchable(batch)
    return is_a_presets and has_a_choice and has_residuals


def _with_only(wanted: Wanted, costly: tuple[str, ...]) -> Wanted:
    learners = wanted.learners.items()
    kept = {k: each for k, each in learners if each._need == Need.ALWAYS or k in costly}
    return wanted._replace(learners=kept)


def learn_by_need(
    batch: Batch,
    wanted: Mapping[str, Wanted],
    held: Tensor,
    notes: list[Note],
    shared: Shared | None = None,
    **options: Any,
) -> list[Group]:
    """The regressions are of this ``batch``. The rest is as for ``learn_out_of_fold``."""
    if not _can_choose(batch, wanted, held):
        stages = learn_out_of_fold(wanted, held, notes, shared=shared, **options)
        return [Group(list(range(batch.data_sets)), batch, held, stages)]
    cheap = {name: _with_only(each, ()) for name, each in wanted.items()}
    with progress.stage(CHEAP_SHARE):
        crossfits = learn_out_of_fold(cheap, held, notes, shared=shared, **options).by_name
    needs: dict[tuple[str, str], Tensor] = {}
    with progress.stage(0, "Searching the residuals"):
        for name, each in wanted.items():
            crossfits[name], own = _examined(each, crossfits[name], held)
            needs |= {(name, learner): is_needed for learner, is_needed in own.items()}
    alike: dict[tuple[bool, ...], list[int]] = defaultdict(list)
    for data_set, flags in enumerate(torch.stack(list(needs.values()), 1).tolist()):
        alike[tuple(flags)].append(data_set)
    groups = []
    for flags, data_sets in alike.items():
        chosen = [key for key, is_needed in zip(needs, flags) if is_needed]
        replicates = [k * batch.repeats + j for k in data_sets for j in range(batch.repeats)]
        index = batch.z.new_tensor(replicates)
        own_batch, own_held = batch.some(replicates), of_replicates(held, index)
        further = {
            name: _with_only(each, tuple(k for own, k in chosen if own == name))._replace(
                batch=own_batch if each.batch is batch else each.batch.some(replicates)
            )
            for name, each in wanted.items()
        }
        earlier = {name: _of_some(each, index) for name, each in crossfits.items()}
        with progress.stage((1 - CHEAP_SHARE) * len(data_sets) / batch.data_sets):
            stages = learn_out_of_fold(further, own_held, notes, earlier=earlier, **options)
        groups.append(Group(data_sets, own_batch, own_held, stages))
    return groups


def doubts_about_quick(preset: str, fields: FineFields | None, replicates: int) -> list[list[Note]]:
    """For each replicate, a note if the quick preset's learners have clearly missed something."""
    if preset != "quick" or fields is None:
        return [[] for _ in range(replicates)]
    text = (
        "The quick preset's learners leave clear structure in their residuals, so the interval may "
        "be too short. The default preset would add a network; use it for a final answer."
    )
    note = Note("too_quick", CAUTION, text)
    return [[note] * was_found for was_found in fields.was_found.tolist()]
