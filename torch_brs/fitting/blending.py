"""Cross-fit and synthesise ``Regression``s, stacked where they are alike.

A row is predicted at other values of the features than its own, and may have several cases. So
the synthesis is cross-fitted too: that of one half of the rows gives the weights at the other.
The weights vary with the covariates alone.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support import faults, memory, progress
from torch_brs._support.notes import Note
from torch_brs._support.tensors import first_true, take, to_numpy
from torch_brs._support.threads import side_by_side
from torch_brs.data.batch import Batch, membership, stack_on
from torch_brs.effects.curves import Predicted, Regression, constant
from torch_brs.fitting.cases import Cases, Split, as_batch, features_at
from torch_brs.fitting.drawing import run_samplers
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.pipeline import ROWS_SIDE_BY_SIDE, compile_ahead, model_of
from torch_brs.fitting.recipe import SUBSET, Recipe, make_recipe
from torch_brs.learners.crossfit import CrossFit, cross_fit
from torch_brs.learners.fast_mlp.learner import FastMLP
from torch_brs.learners.gp.learner import GaussianProcess
from torch_brs.learners.metric import covariate_points
from torch_brs.learners.protocol import Learner
from torch_brs.learners.readers import check_readers
from torch_brs.learners.registry import joined
from torch_brs.questions.prediction import Prediction
from torch_brs.synthesis.posterior import Recorder

#: Learners need so many people, and so many with another response than the commonest.
FEWEST_CASES = 20
FEWEST_OTHERS = 10
#: Only the weights' posterior mean is needed. A chain warms up for so many sweeps and keeps as
#: many, and the mean is over so many draws of the fields in all.
SWEEPS = 32
SNAPSHOTS = 32
#: A CPU gains nothing from stacking more cases than this.
STACKED_ON_CPU = 20_000
ROWS_AT_ONCE = 2**16
#: The folds' predictions are compared at so many random rows.
PROBES = 256


class Blended(NamedTuple):
    predicted: Predicted
    learners: pd.DataFrame  #: each one's loss and mean weight
    notes: list[Note]


class Request(NamedTuple):
    split: Split
    name: str
    regression: Regression


def recipe_of(options: Mapping[str, Any], rows: int, features: int, size: float) -> Recipe:
    return make_recipe(
        {**options, "representation": False},
        rows,
        features,
        effective_size=size,
        missing_outcomes=True,  # which gives it the learners of being observed
        question=Prediction(),
    )


@dataclass(frozen=True)
class _Stack:
    """Regressions of one shape."""

    cases: list[Cases]
    options: Mapping[str, Any]

    @property
    def recipe(self) -> Recipe:
        first = self.cases[0]
        recipe = recipe_of(self.options, len(first.row), first.width, first.evidence)
        # A subset is the sampler's sign to leave the predictions for later.
        subset = recipe.subset or self.options.get("subset") or SUBSET
        settings = recipe.settings_of(first.regression.learners)
        warmup = SWEEPS if self.options["warmup"] is None else settings.warmup
        sampler = replace(settings, warmup=warmup, draws=min(settings.draws, SWEEPS))
        return replace(recipe, subset=subset, settings=sampler)

    def learners(self, recipe: Recipe) -> dict[str, Learner]:
        """Readers of inputs may see nothing else, so the preset's learners join them."""
        first = self.cases[0]
        option = f"{first.regression.learners}_learners"
        learners: dict[str, Learner] = getattr(recipe, option)
        is_default = self.options[option] is None and recipe.preset == "default"
        if first.regression.refines and is_default:
            slow = FastMLP | GaussianProcess
            return {name: each for name, each in learners.items() if not isinstance(each, slow)}
        if first.width and all(each._is_reader for each in learners.values()):
            preset = {"preset": recipe.preset}
            usual = recipe_of(preset, len(first.row), first.width, first.evidence)
            return joined(learners, list(getattr(usual, option).values()))
        return learners


def _is_learnable(cases: Cases) -> bool:
    study = cases.split.study
    if not (study.values.shape[1] or study.inputs is not None):
        return False
    response = cases.regression.response
    people = np.ones(len(response)) if cases.sampling.count is None else cases.sampling.count
    if people.sum() < FEWEST_CASES:
        return False
    is_other = response != np.partition(response, len(response) // 2)[len(response) // 2]
    fewest = min(people[is_other].sum(), people[~is_other].sum() if cases.is_binary else math.inf)
    in_each_half = all(np.ptp(1.0 * response[cases.half == k]) > 0 for k in np.unique(cases.half))
    return fewest >= FEWEST_OTHERS and np.ptp(cases.half) > 0 and in_each_half


def _constant(cases: Cases) -> Blended:
    predicted = constant(cases.regression, cases.split.study.sampling.weight)
    return Blended(predicted, pd.DataFrame(columns=["loss", "weight"]), [])


def _synthesise(
    cases: Sequence[Cases], batch: Batch, crossfit: CrossFit, recipe: Recipe, points: Tensor
) -> Tensor:
    """At the rows' ``points``, the intercept and each learner's weight, (replicate, row, field)."""
    device = points.device
    halves = membership(stack_on(device, (each.half for each in cases)), 2)
    responses = crossfit.responses._replace(
        y=crossfit.responses.y.expand_as(halves),
        inside=halves,
        weight=batch.weight_within_each(halves),
    )
    mean, var = (each.expand(-1, 2, -1, -1) for each in (crossfit.mean, crossfit.var))
    by_half = replace(crossfit, mean=mean, var=var, responses=responses)
    at_cases = take(points, stack_on(device, (each.row for each in cases)))
    recorder = Recorder(model_of(batch, recipe, "half", by_half, at_cases), recipe.settings)
    snapshots = min(math.ceil(SNAPSHOTS / recipe.settings.chains), recipe.settings.draws)
    deque(run_samplers({"half": recorder}, recipe.settings, snapshots), maxlen=0)

    others = ~membership(stack_on(device, (each.split.half for each in cases)), 2).flatten(0, 1)
    place, real = first_true(others)
    found = recorder.fields().mean_blend(take(points.repeat_interleave(2, 0), place))
    weights = found.new_zeros(*others.shape, found.shape[-1])
    weights.scatter_(1, place.unsqueeze(-1).expand_as(found), found * real.unsqueeze(-1))
    return weights.unflatten(0, (-1, 2)).sum(1)


def _predict(cases: Sequence[Cases], batch: Batch, crossfit: CrossFit, weights: Tensor) -> Tensor:
    """(replicate, setting, row), in the response's units."""
    device = weights.device
    held = membership(stack_on(device, (each.split.fold for each in cases)), crossfit.folds)
    rows = held.shape[-1]
    settings = len(cases[0].regression.at)
    eta = weights.new_empty(len(cases), settings * rows)
    for start in range(0, settings * rows, ROWS_AT_ONCE):
        wanted = np.arange(start, min(start + ROWS_AT_ONCE, settings * rows))
        setting, row = np.divmod(wanted, rows)
        if cases[0].regression.features or cases[0].regression.row is not None:
            mean = crossfit.out_of_fold(
                features_at(cases, setting, [row] * len(cases), device), held[..., row]
            )
        else:
            mean = crossfit.restrained(crossfit.mean)[:, :, row]
        own = weights[:, row]
        eta[:, start : start + len(row)] = own[..., 0] + (own[..., 1:] * mean[:, 0]).sum(-1)
    if not eta.isfinite().all():
        raise ValueError(
            f"The predictions of the {cases[0].title} are not finite. Look for a learner that "
            "fails away from its training rows, and remove it."
        )
    values = eta.sigmoid() if batch.family == "bernoulli" else batch.centre + batch.scale * eta
    return values.unflatten(1, (settings, rows))


def _missed(cases: Sequence[Cases], crossfit: CrossFit, weights: Tensor) -> Tensor:
    """(replicate,): the share of the covariates' signal that the blend has missed.

    A calibrated estimate that finds the share s of a signal's variance V has the variance sV, of
    which s(1 − s)V is noise. So 1 − s is its noise, by the jackknife over folds, over its variance.
    What all folds miss alike differs between the J learners, and adds their variance over J − 1.
    """
    first = cases[0]
    folds, device = crossfit.folds, weights.device
    draw = [each.stream.child("probes").generator() for each in cases]
    rows = [
        rng.choice(own.row, PROBES, p=own.sampling.weight / own.sampling.weight.sum())
        for own, rng in zip(cases, draw)
    ]
    setting = np.full(folds * PROBES, len(first.regression.at) // 2)
    x = features_at(cases, setting, [np.tile(each, folds) for each in rows], device)
    fold = torch.arange(folds, device=device).repeat_interleave(PROBES).expand(len(cases), -1)
    mean = crossfit.out_of_fold(x, membership(fold, folds))[:, 0].unflatten(1, (folds, PROBES))
    mean = (mean - mean.mean(2, keepdim=True)).nan_to_num()
    weight = weights[..., 1:].mean(1)[:, None, None]
    by_fold = (mean * weight).sum(-1)
    noise = (folds - 1) * by_fold.var(1, correction=0).mean(1)
    share = weight.clamp_min(1e-12) / weight.clamp_min(1e-12).sum(-1, True)
    between = (share * (mean - (share * mean).sum(-1, True)).square()).sum(-1).mean((1, 2))
    noise = noise + between / max(1, mean.shape[-1] - 1)
    return (noise / by_fold.square().mean((1, 2)).clamp_min(1e-300)).clamp_max(1)


def _blend_together(stack: _Stack, device: torch.device) -> list[Blended]:
    cases = stack.cases
    recipe = stack.recipe
    batch = as_batch(cases, device)
    held = membership(
        stack_on(device, (each.split.fold[each.row] for each in cases)), cases[0].split.folds
    )
    notes: list[Note] = []
    with progress.stage(0.6):
        crossfit = cross_fit(stack.learners(recipe), batch, "response", held, notes, True)
    with progress.stage(0.2, f"Blending the learners of the {cases[0].title}"):
        covariates = [each.split.covariates(device) for each in cases]
        points = covariate_points(recipe.metric, covariates, batch, crossfit)
        weights = _synthesise(cases, batch, crossfit, recipe, points)
    with progress.stage(0.2):
        values = to_numpy(_predict(cases, batch, crossfit, weights))
        missed = to_numpy(_missed(cases, crossfit, weights))
    losses = to_numpy(crossfit.losses()[:, 0] * batch.scale.square())
    shares = to_numpy(weights[..., 1:].mean(1))
    return [
        Blended(
            Predicted(values[k], True, float(missed[k])),
            pd.DataFrame({"loss": losses[k], "weight": shares[k]}, list(crossfit.fitted)),
            [
                note.reworded(note.replace("response learner", f"{own.title}'s learner"))
                for note in notes + crossfit.training_notes(k)
            ],
        )
        for k, own in enumerate(cases)
    ]


def _blend_stack(stack: _Stack, device: torch.device, share: float) -> list[Blended]:
    """If they fail together each is fitted alone, where a learner that fails is dropped."""
    try:
        with progress.stage(share):
            return _blend_together(stack, device)
    except Exception as error:
        if len(stack.cases) == 1:
            raise
        if not faults.lacks_memory(faults.describe(error)):
            faults.raise_if_of_the_machine(error)
    alone = (_Stack([each], stack.options) for each in stack.cases)
    return [_blend_together(each, device)[0] for each in alone]


def _room(stack: _Stack, device: torch.device) -> int:
    """How many of its regressions are fitted at once. It refuses if not even one fits."""
    first = stack.cases[0]
    recipe = stack.recipe
    check_readers(recipe.learners, first.split.study.inputs)
    compile_ahead(recipe, device)
    needed = memory_needed(replace(recipe, repeats=1), (len(first.row), first.width), device) / 2
    room = memory.batch_size(needed, device, stack.options["memory_gb"])
    if not recipe.all_our_own:
        return 1
    return room if device.type != "cpu" else max(1, min(room, STACKED_ON_CPU // len(first.row)))


def blend(
    requests: Sequence[Request], options: Mapping[str, Any], device: torch.device
) -> list[Blended]:
    """``options`` are ``BRSDR``'s."""
    everyone = [Cases(*request) for request in requests]
    found: dict[Cases, Blended] = {}
    alike: dict[Hashable, list[Cases]] = defaultdict(list)
    for cases in everyone:
        if _is_learnable(cases):
            alike[cases.shape].append(cases)
        else:
            found[cases] = _constant(cases)
    stacks = []
    for group in alike.values():
        room = _room(_Stack(group, options), device)
        stacks += [_Stack(group[k : k + room], options) for k in range(0, len(group), room)]

    def work(some: list[_Stack]) -> None:
        for stack in some:
            found.update(zip(stack.cases, _blend_stack(stack, device, 1 / len(stacks))))

    threads = min(torch.get_num_threads(), len(stacks)) if device.type == "cpu" else 1
    if threads > 1 and all(
        len(stack.cases[0].row) in ROWS_SIDE_BY_SIDE and stack.recipe.all_our_own
        for stack in stacks
    ):
        side_by_side([partial(work, stacks[k::threads]) for k in range(threads)], threads)
    else:
        work(stacks)
    return [found[cases] for cases in everyone]
