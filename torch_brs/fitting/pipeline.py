"""The first stages on a batch of data sets: fit the learners, and set up the syntheses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.notes import Note
from torch_brs._support.streams import Stream
from torch_brs._support.threads import side_by_side
from torch_brs.data.arms import TWO_ARMS
from torch_brs.data.batch import Batch, Features
from torch_brs.effects.baselines import CrossFits
from torch_brs.fitting import subset
from torch_brs.fitting.nuisances import nuisance_of, regressions
from torch_brs.fitting.recipe import Recipe
from torch_brs.learners.crossfit import CrossFit, cross_fit, with_probes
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
from torch_brs.learners.reliability import likelihood_tempering
from torch_brs.learners.representation import Representation, first_stage, second_stage
from torch_brs.synthesis.backends import numba_backend
from torch_brs.synthesis.model import Model, build_model

#: With so many rows the nuisances are learned at the same time. With fewer they would wait for the
#: interpreter, and with more they would take too much memory.
ROWS_SIDE_BY_SIDE = range(1000, 2_000_000)
#: What outcomes on the same rows learn only once: by name, the learners and their notes.
Shared = dict[str, tuple[CrossFit, list[Note]]]


@dataclass(frozen=True)
class Learned:
    """The fitted learners, and the space in which their weights vary."""

    by_name: dict[str, CrossFit]  #: as ``fitting.nuisances`` names and orders them
    metric: Scaled | Embedding
    input_summary: InputSummary | None = None
    #: Likewise, the means (replicate, 1) that stand where there is nothing to learn.
    constants: dict[str, Tensor] = field(default_factory=dict)
    representation: Representation | None = None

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

    @property
    def kernel(self) -> Covariance | None:
        """The outcome's Gaussian process, if a learner or the metric has one."""
        own = self.metric.kernel if isinstance(self.metric, Scaled) else None
        return own or kernel_in(self.outcome)

    def points(self, x: Features, outcome: Tensor) -> Tensor:
        """Where the rows lie in that space. ``outcome`` has the outcome learners' means at them."""
        if self.input_summary is None:
            return self.metric(x)
        return torch.cat([self.metric(x), self.input_summary(outcome)], -1)


def compile_ahead(recipe: Recipe, device: torch.device) -> None:
    if device.type == "cpu" and recipe.settings.backend != "torch":
        numba_backend.compile_ahead(len(recipe.outcome_learners), recipe.settings.chains)


def _each(
    fit: Callable[[str], CrossFit], names: Sequence[str], batch: Batch, all_our_own: bool
) -> dict[str, CrossFit]:
    threads = torch.get_num_threads() if batch.y.device.type == "cpu" else 1
    if threads > 1 and all_our_own and batch.y.shape[1] in ROWS_SIDE_BY_SIDE:
        return dict(zip(names, side_by_side([partial(fit, name) for name in names], threads)))
    return {name: fit(name) for name in names}


def learn(batch: Batch, recipe: Recipe, notes: list[Note], shared: Shared | None = None) -> Learned:
    """Cross-fit the learners of each of the question's nuisances, on the same folds.

    All use the outcome's metric: a covariate that the outcome ignores is no confounder.
    The propensity's learners are taken from ``shared`` if it has them, and else are left there.
    Those that work on a representation are not shared, since it depends on the outcome.
    """
    held = held_out(batch, recipe.folds)
    wanted, constants = regressions(batch, recipe)
    total = sum(each.cost for each in wanted.values()) * (1 + recipe.represents)
    own_notes: dict[str, list[Note]] = {name: [] for name in wanted}

    def fit(name: str) -> CrossFit:
        if shared and name in shared:
            crossfit, earlier_notes = shared[name]
            own_notes[name] += earlier_notes
            return crossfit
        learners, own, role, cost = wanted[name]
        with progress.stage(cost / total):
            return cross_fit(first_stage(learners), own, role, held, own_notes[name], recipe.robust)

    def fit_again(x: Features, name: str) -> CrossFit:
        learners, own, _, cost = wanted[name]
        own = replace(own, x=x)
        with progress.stage(cost / total):
            return second_stage(fitted[name], learners, own, held, own_notes[name])

    fitted = _each(fit, list(wanted), batch, recipe.all_our_own)
    if shared is not None:
        shared["propensity"] = fitted["propensity"], list(own_notes["propensity"])
    representation = Representation.fit(fitted, batch.x, held) if recipe.represents else None
    if representation is not None:
        again = partial(fit_again, representation.of_fitted_rows(batch).x)
        fitted = _each(again, list(wanted), batch, recipe.preset == "default")
    notes += chain(*own_notes.values())
    outcome = fitted["outcome"]
    if not any(each.second_stage for each in outcome.fitted.values()):
        representation = None  # the distance and the correction follow the outcome's learners
    batch = batch if representation is None else representation.of_fitted_rows(batch)
    metric = make_metric(recipe.metric, batch, outcome.role, outcome, notes)
    summary = summarise_inputs(recipe.metric, batch, outcome)
    return ready_for(recipe, batch, Learned(fitted, metric, summary, constants, representation))


def ready_for(recipe: Recipe, batch: Batch, learned: Learned) -> Learned:
    """With the folds' predictions that the correction needs, if the ``recipe`` corrects."""
    if not (recipe.corrects and recipe.folds > 1) or learned.outcome.probes is not None:
        return learned
    outcome = with_probes(learned.outcome, recipe.outcome_learners, learned.represented(batch))
    return replace(learned, by_name=learned.by_name | {"outcome": outcome})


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
