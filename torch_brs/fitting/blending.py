"""Cross-fit and synthesise ``Regression``s, stacked where they are alike.

A row is predicted at other values of the features than its own, and may have several cases. So
the synthesis is cross-fitted too: that of one half of the rows gives the weights at the other.
The weights vary with the covariates alone.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torch_brs._support import faults, memory, progress
from torch_brs._support.notes import Note
from torch_brs._support.tensors import first_true, take
from torch_brs._support.threads import side_by_side
from torch_brs.data.batch import Batch, membership
from torch_brs.fitting.cases import Cases, Member
from torch_brs.fitting.drawing import run_samplers
from torch_brs.fitting.fields_in_rounds import FieldsOfCases
from torch_brs.fitting.footprint import memory_needed
from torch_brs.fitting.networks import training_curves
from torch_brs.fitting.pipeline import compile_ahead, model_of
from torch_brs.fitting.recipe import SUBSET, Recipe, make_recipe
from torch_brs.fitting.shared_bias import Extrapolation
from torch_brs.fitting.spending import Group, doubts_about_quick, learn_by_need
from torch_brs.fitting.unshrinking import Searched, unshrunk
from torch_brs.learners.crossfit import CrossFit, with_probes
from torch_brs.learners.fast_mlp.learner import FastMLP
from torch_brs.learners.gp.learner import GaussianProcess
from torch_brs.learners.metric import covariate_points
from torch_brs.learners.protocol import Learner
from torch_brs.learners.readers import check_readers
from torch_brs.learners.registry import joined
from torch_brs.learners.stages import ROWS_SIDE_BY_SIDE, Wanted
from torch_brs.questions.prediction import Prediction
from torch_brs.synthesis.posterior import Recorder

#: Only the weights' posterior mean is needed, which is over so many draws of the fields in all.
SNAPSHOTS = 32
#: A CPU gains nothing from stacking more cases than this.
STACKED_ON_CPU = 20_000
ROWS_AT_ONCE = 2**16


class Described(NamedTuple):
    """The learners of one ``Member``."""

    losses: pd.Series  #: by learner
    weights: Tensor  #: (moment, row, field): their posterior mean and variance
    curves: pd.DataFrame | None


class Blended(NamedTuple):
    """Of some ``members``, along which the tensors lie."""

    searched: Searched
    #: (member, 2, setting, row), in the response's units: with any extrapolation, and without.
    values: Tensor
    residual: Tensor  #: (member, row): the sum over the row's cases
    weight: Tensor | None  #: likewise, if its neighbours' residuals may correct it
    relative_error: Tensor  #: (member,), as in ``Extrapolation``; 0 if there is none
    notes: list[list[Note]]
    described: list[Described]  #: if that was asked for

    @property
    def members(self) -> list[Member]:
        return self.searched.cases.members

    def with_neighbours(self, others: Sequence[Searched]) -> Blended:
        if self.weight is None:
            return self
        error = unshrunk(self.searched, others, self.residual, self.weight)
        residual = self.residual - error * (self.weight > 0)
        return self._replace(values=self.values + error[:, None, None], residual=residual)


def _recipe_for(options: Mapping[str, Any], cases: Cases) -> Recipe:
    return make_recipe(
        {**options, "representation": False, "debias": None},
        cases.size,
        cases.width,
        effective_size=cases.evidence,
        missing_outcomes=True,  # which gives it the learners of being observed
        question=Prediction(),
    )


def _recipe(options: Mapping[str, Any], cases: Cases) -> Recipe:
    recipe = _recipe_for(options, cases)
    # A subset is the sampler's sign to leave the predictions for later.
    subset = recipe.subset or options.get("subset") or SUBSET
    settings = recipe.settings_of(cases.learners)
    sampler = replace(settings, draws=min(settings.draws, recipe.states // 2))
    return replace(recipe, subset=subset, settings=sampler)


def _learners(options: Mapping[str, Any], cases: Cases, recipe: Recipe) -> dict[str, Learner]:
    """Readers of inputs may see nothing else, so the preset's learners join them."""
    option = f"{cases.learners}_learners"
    learners: dict[str, Learner] = getattr(recipe, option)
    if cases.refines and options[option] is None and recipe.preset == "default":
        slow = FastMLP | GaussianProcess
        return {name: each for name, each in learners.items() if not isinstance(each, slow)}
    if cases.width and all(each._is_reader for each in learners.values()):
        usual = _recipe_for({"preset": recipe.preset}, cases)
        return joined(learners, list(getattr(usual, option).values()))
    return learners


def _with_fields(
    cases: Cases, batch: Batch, crossfit: CrossFit, held: Tensor, recipe: Recipe
) -> tuple[CrossFit, FieldsOfCases | None, Searched]:
    if recipe.fields is None or not batch.x.spans:
        return crossfit, None, Searched(cases, [])
    fields = FieldsOfCases.fit(cases, batch, crossfit, held, recipe.fields)
    searched = Searched(cases, list(fields.supports()))
    if not fields.found.fields:
        return crossfit, None, searched
    offset = fields.offset(batch.x, crossfit.restrained(crossfit.mean), held)
    return replace(crossfit, offset=offset), fields, searched


def _synthesise(
    cases: Cases, batch: Batch, crossfit: CrossFit, recipe: Recipe, points: Tensor, in_full: bool
) -> Tensor:
    """At the rows' ``points``, the intercept and each learner's weight.

    They are (member, moment, row, field): the mean and, ``in_full``, the variance.
    """
    half = cases.splits.half
    halves = membership(cases.at_rows(half, cases.row), 2) & crossfit.responses.inside
    responses = crossfit.responses._replace(
        y=crossfit.responses.y.expand_as(halves),
        inside=halves,
        weight=batch.weight_within_each(halves),
    )
    mean, var = (each.expand(-1, 2, -1, -1) for each in (crossfit.mean, crossfit.var))
    by_half = replace(crossfit, mean=mean, var=var, responses=responses)
    model = model_of(batch, recipe, "half", by_half, take(points, cases.row))
    recorder = Recorder(model, recipe.settings)
    snapshots = min(math.ceil(SNAPSHOTS / recipe.settings.chains), recipe.settings.draws)
    deque(run_samplers({"half": recorder}, recipe.settings, snapshots), maxlen=0)

    others = ~membership(cases.at_rows(half), 2).flatten(0, 1)
    place, real = first_true(others)
    found = recorder.fields().blend_moments(take(points.repeat_interleave(2, 0), place), in_full)
    weights = found.new_zeros(*found.shape[:2], others.shape[1], found.shape[-1])
    weights.scatter_(2, place[:, None, :, None].expand_as(found), found * real[:, None, :, None])
    return weights.unflatten(0, (-1, 2)).sum(1)


def _blended(batch: Batch, weights: Tensor, mean: Tensor) -> Tensor:
    """In the response's units. ``mean`` is the learners', (member, 1, case, learner)."""
    eta = weights[..., 0] + (weights[..., 1:] * mean[:, 0]).sum(-1)
    values = eta.sigmoid() if batch.family == "bernoulli" else batch.centre + batch.scale * eta
    return values.masked_fill(eta.isinf(), torch.nan)


def _predict(
    cases: Cases,
    batch: Batch,
    crossfit: CrossFit,
    weights: Sequence[Tensor],
    fields: FieldsOfCases | None,
) -> Tensor:
    """(member, set of ``weights``, setting, row)."""
    held = membership(cases.at_rows(cases.splits.fold), crossfit.folds)
    rows = held.shape[-1]
    parts = []
    for pair in torch.arange(cases.settings * rows, device=held.device).split(ROWS_AT_ONCE):
        setting, row = pair // rows, pair % rows
        if cases.features or not cases.are_the_rows:
            x = cases.features_at(setting, row.expand(len(held), -1))
            mean = crossfit.out_of_fold(x, held[..., row])
            if fields is not None:
                mean = mean + fields.offset(x, mean, held[..., row]).unsqueeze(-1)
        else:
            mean = crossfit.for_the_synthesis()[:, :, row]
        parts.append(torch.stack([_blended(batch, each[:, row], mean) for each in weights], 1))
    values = torch.cat(parts, 2)
    if not values.isfinite().all():
        raise ValueError(
            f"The predictions of the {cases.members[0].title} are not finite. Look for a learner "
            "that fails away from its training rows, and remove it."
        )
    return values.unflatten(2, (cases.settings, rows))


def _residual(cases: Cases, batch: Batch, crossfit: CrossFit, weights: Tensor) -> Tensor:
    fitted = _blended(batch, take(weights, cases.row), crossfit.for_the_synthesis())
    by_case = (batch.unscaled - fitted) * crossfit.responses.inside[:, 0]
    return torch.zeros_like(weights[..., 0]).scatter_add_(1, cases.row, by_case)


def _extrapolation(
    cases: Cases, batch: Batch, crossfit: CrossFit, weights: Tensor, preset: str
) -> Extrapolation:
    mean = _blended(batch, take(weights, cases.row), crossfit.for_the_synthesis())
    standardised = ((mean - batch.centre) / batch.scale).unsqueeze(1)
    return Extrapolation.of(crossfit, standardised, weights[..., 1:].mean(1, True), preset)


def _described(cases: Cases, batch: Batch, crossfit: CrossFit, weights: Tensor) -> list[Described]:
    losses = (crossfit.losses()[:, 0] * batch.scale.square()).cpu().numpy()
    return [
        Described(
            pd.Series(losses[k], list(crossfit.fitted)),
            own.float(),
            training_curves({member.title: crossfit}, batch, k),
        )
        for k, (member, own) in enumerate(zip(cases.members, weights.cpu()))
    ]


def _blend_together(options: Mapping[str, Any], cases: Cases, in_full: bool) -> list[Blended]:
    recipe = _recipe(options, cases)
    batch = cases.as_batch()
    held = membership(cases.at_rows(cases.splits.fold, cases.row), cases.splits.folds)
    notes: list[Note] = []
    with progress.stage(0.6):
        wanted = {"response": Wanted(_learners(options, cases, recipe), batch, "response")}
        groups = learn_by_need(batch, wanted, held, notes)
    found = []
    for group in groups:
        with progress.stage(0.4 * len(group.data_sets) / len(cases.members)):
            own = cases.some(group.data_sets)
            found.append(_blend_group(options, own, group, recipe, notes, in_full))
    return found


def _blend_group(
    options: Mapping[str, Any],
    cases: Cases,
    group: Group,
    recipe: Recipe,
    notes: list[Note],
    in_full: bool,
) -> Blended:
    batch, crossfit = group.batch, group.stages.by_name["response"]
    crossfit, fields, searched = _with_fields(cases, batch, crossfit, group.held, recipe)
    with progress.stage(0.5, f"Blending the learners of the {cases.members[0].title}"):
        points = covariate_points(recipe.metric, cases.covariates(), batch, crossfit)
        moments = _synthesise(cases, batch, crossfit, recipe, points, in_full)
    weights = plain_weights = moments[:, 0]
    relative_error = torch.zeros_like(batch.centre[:, 0])
    is_corrected = cases.learners == "outcome" and options["debias"] is not False
    if is_corrected:
        crossfit = with_probes(crossfit, _learners(options, cases, recipe), batch)
        extrapolation = _extrapolation(cases, batch, crossfit, weights, recipe.preset)
        weights, relative_error = extrapolation.applied(weights), extrapolation.relative_error
    doubts = doubts_about_quick(recipe.preset, fields and fields.found, len(cases.members))
    own_notes = [
        [
            note.reworded(note.replace("response learner", f"{member.title}'s learner"))
            for note in notes + crossfit.training_notes(k) + doubts[k]
        ]
        for k, member in enumerate(cases.members)
    ]
    described = _described(cases, batch, crossfit, moments) if in_full else []
    with progress.stage(0.5):
        values = _predict(cases, batch, crossfit, [weights, plain_weights], fields)
    residual = _residual(cases, batch, crossfit, weights)
    is_a_mean = is_corrected and cases.is_one_a_row and batch.family == "gaussian"
    weight = None
    if is_a_mean and batch.count is None:
        by_case = batch.weight * crossfit.responses.inside[:, 0]
        weight = torch.zeros_like(residual).scatter_add_(1, cases.row, by_case)
    return Blended(searched, values, residual, weight, relative_error, own_notes, described)


def _blend_stack(options: Mapping[str, Any], cases: Cases, in_full: bool) -> list[Blended]:
    """If they fail together each is fitted alone, where a learner that fails is dropped."""
    try:
        return _blend_together(options, cases, in_full)
    except Exception as error:
        if len(cases.members) == 1:
            raise
        if not faults.lacks_memory(faults.describe(error)):
            faults.raise_if_of_the_machine(error)
    alone = (cases.some([k]) for k in range(len(cases.members)))
    return [each for own in alone for each in _blend_together(options, own, in_full)]


def _room(options: Mapping[str, Any], cases: Cases) -> int:
    """How many members are fitted at once. It refuses if not even one fits."""
    recipe = _recipe(options, cases)
    device = cases.row.device
    check_readers(recipe.learners, cases.studies[0].inputs)
    compile_ahead(recipe, device)
    needed = memory_needed(replace(recipe, repeats=1), (cases.length, cases.width), device) / 2
    room = memory.batch_size(needed, device, options["memory_gb"])
    if not recipe.all_our_own:
        return 1
    return room if device.type != "cpu" else max(1, min(room, STACKED_ON_CPU // cases.length))


def blend(options: Mapping[str, Any], all_cases: Iterable[Cases], in_full: bool) -> list[Blended]:
    """``options`` are ``BRSDR``'s. ``in_full``, the learners are described too."""
    alike: dict[Hashable, list[Cases]] = defaultdict(list)
    for cases in all_cases:
        alike[cases.shape].append(cases)
    stacks = []
    for first, *others in alike.values():
        group = first.joined(*others)
        places, room = range(len(group.members)), _room(options, group)
        stacks += [group.some(places[start : start + room]) for start in places[::room]]
    found: dict[int, list[Blended]] = {}

    def work(numbers: range) -> None:
        for number in numbers:
            with progress.stage(1 / len(stacks)):
                found[number] = _blend_stack(options, stacks[number], in_full)

    numbers = range(len(stacks))
    threads = min(torch.get_num_threads(), len(stacks))
    if threads > 1 and all(
        each.row.device.type == "cpu"
        and each.length in ROWS_SIDE_BY_SIDE
        and _recipe(options, each).all_our_own
        for each in stacks
    ):
        side_by_side([partial(work, numbers[k::threads]) for k in range(threads)], threads)
    else:
        work(numbers)
    blended = [each for number in numbers for each in found[number]]
    return [each.with_neighbours([other.searched for other in blended]) for each in blended]
