"""The first stages on a batch of data sets: fit the learners, and set up the syntheses."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.streams import Stream
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.batch import Batch, Features
from torch_brs.effects.baselines import CrossFits
from torch_brs.fitting import subset
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import CrossFit, cross_fit
from torch_brs.learners.folds import held_out
from torch_brs.learners.gp.covariance import Covariance
from torch_brs.learners.metric import (
    Embedding,
    InputSummary,
    Scaled,
    kernel_in,
    make_metric,
    summarise_inputs,
)
from torch_brs.learners.protocol import Learner
from torch_brs.learners.reliability import likelihood_tempering
from torch_brs.synthesis.backends import numba_backend
from torch_brs.synthesis.model import Model, build_model


@dataclass(frozen=True)
class Learned:
    """The fitted learners, and the space in which their weights vary."""

    crossfits: CrossFits
    metric: Scaled | Embedding
    input_summary: InputSummary | None = None

    @property
    def kernel(self) -> Covariance | None:
        """The outcome's Gaussian process, if a learner or the metric has one."""
        own = self.metric.kernel if isinstance(self.metric, Scaled) else None
        return own or kernel_in(self.crossfits.outcome)

    def points(self, x: Features, outcome: Tensor) -> Tensor:
        """Where the rows lie in that space. ``outcome`` has the outcome learners' means at them."""
        if self.input_summary is None:
            return self.metric(x)
        return torch.cat([self.metric(x), self.input_summary(outcome)], -1)


def compile_ahead(recipe: Recipe, device: torch.device) -> None:
    if device.type == "cpu" and recipe.settings.backend != "torch":
        numba_backend.compile_ahead(len(recipe.outcome_learners), recipe.settings.chains)


def learn(batch: Batch, recipe: Recipe, notes: list[str]) -> Learned:
    """Fit the learners of every role, on the same folds.

    All roles use the outcome's metric: a covariate that the outcome ignores is no confounder.
    """
    held = held_out(batch, recipe.folds)

    def crossfit(learners: dict[str, Learner], role: str, share: float) -> CrossFit:
        with progress.stage(share):
            return cross_fit(learners, batch, role, held, notes, recipe.robust)

    missing_outcomes = batch.observed is not None
    propensity = crossfit(recipe.propensity_learners, "propensity", 0.2)
    outcome = crossfit(recipe.outcome_learners, "outcome", 0.6 if missing_outcomes else 0.8)
    observation = (
        crossfit(recipe.observation_learners, "observation", 0.2) if missing_outcomes else None
    )
    metric = make_metric(recipe.metric, batch, "outcome", outcome, notes)
    input_summary = summarise_inputs(recipe.metric, batch, outcome)
    return Learned(CrossFits(outcome, propensity, observation), metric, input_summary)


def synthesis_inputs(
    mean: Tensor, var: Tensor, family: str, recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """Logits as they are, or as probabilities with delta-method variances."""
    if family == "gaussian" or not recipe.as_probabilities:
        return mean, var
    probability = mean.sigmoid()
    return probability, var * (probability * (1 - probability)).square()


def _stream(data_set: Stream, role: str, synthesis: int) -> Stream:
    if role == "outcome" and synthesis < len(TWO_ARMS):
        return data_set.child(TWO_ARMS[synthesis])
    return data_set.child(f"{role} {synthesis}" if synthesis else role)


def _model(batch: Batch, recipe: Recipe, role: str, crossfit: CrossFit, points: Tensor) -> Model:
    """All of a role's syntheses, which the sampler takes for so many more data sets."""
    syntheses = crossfit.mean.shape[1]
    y, inside, _, family = crossfit.responses
    eligible = inside
    if recipe.subset is not None:
        inside = subset.choose(eligible, y, family, recipe.subset, batch.streams)
    mean = crossfit.restrained(crossfit.mean)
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
        points=points.repeat_interleave(syntheses, 0),
        y=y.flatten(0, 1),
        mean=mean.flatten(0, 1),
        var=var.flatten(0, 1),
        mask=inside.flatten(0, 1),
        family=family,
        settings=recipe.settings,
        streams=[_stream(each, role, k) for each in batch.streams for k in range(syntheses)],
        tempering=None if tempering is None else tempering.flatten(0, 1),
        count=None if batch.count is None else batch.count.repeat_interleave(syntheses, 0),
        defer=recipe.subset is not None,
    )


def build_models(batch: Batch, recipe: Recipe, learned: Learned) -> dict[str, Model]:
    """A model for each role. The yes-or-no ones come first, because they take longest."""
    crossfits = {
        "propensity": None if recipe.known_propensity else learned.crossfits.propensity,
        "observation": learned.crossfits.observation,
        "outcome": learned.crossfits.outcome,
    }
    points = learned.points(batch.x, learned.crossfits.outcome.mean)
    return {
        role: _model(batch, recipe, role, crossfit, points)
        for role, crossfit in crossfits.items()
        if crossfit is not None
    }
