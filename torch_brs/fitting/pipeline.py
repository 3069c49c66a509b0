"""The first stages on a batch of data sets: fit the learners, and set up the syntheses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.batch import Batch, Features
from torch_brs.effects.baselines import CrossFits
from torch_brs.fitting import subset
from torch_brs.fitting.fields_by_arm import with_fine_fields
from torch_brs.fitting.fine_fields import FineFields
from torch_brs.fitting.nuisances import nuisance_of, regressions
from torch_brs.fitting.recipe import Recipe
from torch_brs.fitting.second_order import Doubted
from torch_brs.fitting.spending import learn_by_need
from torch_brs.learners.crossfit import CrossFit, with_probes
from torch_brs.learners.folds import held_out
from torch_brs.learners.metric import (
    Embedding,
    InputSummary,
    Scaled,
    make_metric,
    summarise_inputs,
)
from torch_brs.learners.protocol import Need
from torch_brs.learners.reliability import likelihood_tempering
from torch_brs.learners.representation import Representation
from torch_brs.learners.stages import Shared, Stages, learn_out_of_fold
from torch_brs.synthesis.backends import numba_backend
from torch_brs.synthesis.model import Model, build_model


@dataclass(frozen=True)
class Learned:
    """The fitted learners, and the space in which their weights vary."""

    by_name: dict[str, CrossFit]  #: as ``fitting.nuisances`` names and orders them
    metric: Scaled | Embedding
    input_summary: InputSummary | None = None
    #: Likewise, the means (replicate, 1) that stand where there is nothing to learn.
    constants: dict[str, Tensor] = field(default_factory=dict)
    representation: Representation | None = None
    fine_fields: FineFields | None = None  #: the outcome's
    doubted: Sequence[Doubted] = ()  #: the supports along which a bias may be left

    def represented(self, batch: Batch) -> Batch:
        """The fitted rows as the syntheses see them."""
        return self.representation.of_fitted_rows(batch) if self.representation else batch

    @property
    def outcome(self) -> CrossFit:
        return self.by_name["outcome"]

    @property
    def crossfits(self) -> CrossFits:
        """Those of the arms' scores."""
        return CrossFits(self.outcome, self.by_name["propensity"], self.by_name.get("observation"))

    @property
    def as_shown(self) -> dict[str, CrossFit]:
        """With the outcome first."""
        return {"outcome": self.outcome} | self.by_name

    def training_notes(self, replicate: int) -> list[Note]:
        notes = (note for each in self.as_shown.values() for note in each.training_notes(replicate))
        return list(dict.fromkeys(notes))

    def points(self, x: Features, outcome: Tensor) -> Tensor:
        """Where the rows lie in that space. ``outcome`` has the outcome learners' means at them."""
        if self.input_summary is None:
            return self.metric(x)
        return torch.cat([self.metric(x), self.input_summary(outcome)], -1)


def compile_ahead(recipe: Recipe, device: torch.device) -> None:
    if device.type == "cpu" and recipe.settings.backend != "torch":
        usual = [k for k in recipe.outcome_learners.values() if k._need != Need.PRECISION]
        numba_backend.compile_ahead(len(usual), recipe.settings.chains)


def _threads(recipe: Recipe) -> tuple[bool, bool]:
    return recipe.all_our_own, recipe.preset in ("default", "quick")


def learn(batch: Batch, recipe: Recipe, notes: list[Note]) -> Learned:
    """Cross-fit all the learners of each of the question's nuisances, on the same folds."""
    held = held_out(batch, recipe.folds)
    wanted = regressions(batch, recipe)[0]
    stages = learn_out_of_fold(
        wanted, held, notes, restrain=recipe.robust, on_threads=_threads(recipe)
    )
    return _completed(batch, recipe, held, stages, notes)


class Part(NamedTuple):
    """Some of a batch's data sets, which have the same learners."""

    data_sets: list[int]
    batch: Batch
    learned: Learned


def learn_in_parts(
    batch: Batch, recipe: Recipe, notes: list[Note], shared: Shared | None
) -> list[Part]:
    """Like ``learn``, but each data set gets only those of a preset's learners that it needs."""
    wanted, held = regressions(batch, recipe)[0], held_out(batch, recipe.folds)
    options = {"restrain": recipe.robust, "on_threads": _threads(recipe)}
    return [
        Part(data_sets, own, _completed(own, recipe, own_held, stages, notes))
        for data_sets, own, own_held, stages in learn_by_need(
            batch, wanted, held, notes, shared, **options
        )
    ]


def _completed(
    batch: Batch, recipe: Recipe, held: Tensor, stages: Stages, notes: list[Note]
) -> Learned:
    """All use the outcome's metric: a covariate that the outcome ignores is no confounder."""
    fitted, representation = stages
    constants = regressions(batch, recipe)[1]
    fine_fields = None
    doubted: list[Doubted] = []
    if recipe.fields is not None and batch.x.spans:
        with progress.stage(0, "Searching the residuals"):
            fitted, fine_fields, doubted = with_fine_fields(fitted, batch, held, recipe.fields)
    outcome = fitted["outcome"]
    if not any(each.second_stage for each in outcome.fitted.values()):
        representation = None  # the distance and the correction follow the outcome's learners
    batch = batch if representation is None else representation.of_fitted_rows(batch)
    metric = make_metric(recipe.metric, batch, outcome.role, outcome, notes)
    summary = summarise_inputs(recipe.metric, batch, outcome)
    learned = Learned(fitted, metric, summary, constants, representation, fine_fields, doubted)
    return ready_for(recipe, batch, learned)


def ready_for(recipe: Recipe, batch: Batch, learned: Learned) -> Learned:
    """With the folds' predictions that the correction needs, if the ``recipe`` corrects."""
    if not (recipe.corrects and recipe.folds > 1):
        return learned
    batch = learned.represented(batch)
    wanted = regressions(batch, recipe)[0]
    probed = {
        name: with_probes(each, wanted[name].learners, batch)
        for name, each in learned.by_name.items()
        if each.role in ("outcome", "response")
    }
    return replace(learned, by_name=learned.by_name | probed)


def synthesis_inputs(
    mean: Tensor, var: Tensor, family: str, recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """Logits as they are, or as probabilities with delta-method variances."""
    if family == "gaussian" or not recipe.as_probabilities:
        return mean, var
    probability = mean.sigmoid()
    return probability, var * (probability * (1 - probability)).square()


def _stream(data_set: Stream, name: str, role: str, synthesis: int) -> Stream:
    """Users' seeds depend on these names."""
    if role == "outcome" and synthesis < len(TWO_ARMS):
        return data_set.child(TWO_ARMS[synthesis])
    if role == "response" and name == "outcome":
        return data_set
    return data_set.child(f"{name} {synthesis}" if synthesis else name)


def model_of(batch: Batch, recipe: Recipe, name: str, crossfit: CrossFit, points: Tensor) -> Model:
    """All of a nuisance's syntheses, which the sampler takes for so many more data sets."""
    syntheses = crossfit.mean.shape[1]
    y, inside, _, family = crossfit.responses
    eligible = inside
    if recipe.subset is not None:
        inside = subset.choose(eligible, y, family, recipe.subset, batch.streams)
    mean = crossfit.for_the_synthesis()
    temperings = [
        likelihood_tempering(batch, mean[:, k], y[:, k], inside[:, k], family, recipe.robust)
        for k in range(syntheses)
    ]
    temperings_given = [tempering for tempering in temperings if tempering is not None]
    tempering = torch.stack(temperings_given, 1) if temperings_given else None
    if tempering is not None and batch.count is not None:
        tempering = tempering / subset.design_effect(inside, eligible, batch.count)
    mean, var = synthesis_inputs(mean, crossfit.var, family, recipe)
    return build_model(
        points=points.unsqueeze(1).expand(-1, syntheses, -1, -1).flatten(0, 1),
        y=y.flatten(0, 1),
        mean=mean.flatten(0, 1),
        var=var.flatten(0, 1),
        mask=inside.flatten(0, 1),
        family=family,
        settings=recipe.settings_of(nuisance_of(name)),
        streams=[
            _stream(each, name, crossfit.role, k)
            for each in batch.streams
            for k in range(syntheses)
        ],
        tempering=None if tempering is None else tempering.flatten(0, 1),
        count=None if batch.count is None else batch.count.repeat_interleave(syntheses, 0),
        defer=recipe.subset is not None,
    )


def build_models(batch: Batch, recipe: Recipe, learned: Learned) -> dict[str, Model]:
    """A model for each nuisance that is not known."""
    points = learned.points(batch.x, learned.outcome.mean)
    return {
        name: model_of(batch, recipe, name, crossfit, points)
        for name, crossfit in learned.by_name.items()
        if not (name == "propensity" and recipe.known_propensity)
    }
