"""A data set with all that its fit needs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.devices import CPU
from torch_brs._support.streams import Stream
from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Features, stack_on
from torch_brs.data.study import Study
from torch_brs.effects.arm_means import ArmMeans
from torch_brs.effects.data import Data
from torch_brs.effects.estimands import all_populations
from torch_brs.effects.question import Question
from torch_brs.fitting.recipe import LEAST_CLIP, Recipe, experiment_recipe, recipe_for
from torch_brs.learners.supplied import KnownPropensity, declared_propensity

#: In each chain of a question that learns in rounds. They are cheap, and a band's ends need many.
INDEPENDENT_DRAWS = 500


def declared(propensity: Any, study: Study) -> tuple[Any, KnownPropensity]:
    """As an array (arm, row), and as a learner."""
    x = Features(torch.empty(1, 0, 0).double(), [], study.kept, None, study.origin, [study.arms])
    table = to_numpy(declared_propensity(propensity, x))
    at_users_rows = np.full((len(study.kept), len(table)), np.nan)
    at_users_rows[np.flatnonzero(study.kept)[study.origin]] = table[study.arms.shown].T
    return table, KnownPropensity(at_users_rows if study.arms.several else at_users_rows[:, 1])


@dataclass(frozen=True, eq=False)
class Analysis:
    study: Study
    stream: Stream
    recipe: Recipe
    propensity: np.ndarray | None = None  #: (arm, row), if it is known
    #: For a question that learns in rounds: ``BRSDR``'s, the observed columns, and any labels.
    options: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    labels: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        study: Study,
        stream: Stream,
        options: Mapping[str, Any],
        question: Question | None = None,
        propensity: Any = None,
    ) -> Analysis:
        """``options`` are ``BRSDR``'s, and so is the ``question`` unless one is given."""
        if propensity is None:
            question = question or ArmMeans(tuple(all_populations(len(study.arms))))
            return cls(study, stream, recipe_for(options, study, question))
        table, known = declared(propensity, study)
        if question is None:
            return cls(study, stream, experiment_recipe(options, study, known), table)
        # The propensity's learners still serve the question's further yes/no columns.
        recipe = recipe_for(
            {**options, "repeats": int(options.get("repeats") or 1)}, study, question
        )
        recipe = replace(
            recipe, propensity_learners={known.name: known}, clip=LEAST_CLIP, fields=None
        )
        return cls(study, stream, recipe, table)

    @classmethod
    def in_rounds(
        cls,
        study: Study,
        stream: Stream,
        options: Mapping[str, Any],
        question: Question,
        columns: Mapping[str, np.ndarray],
        propensity: Any = None,
    ) -> Analysis:
        if question.nuisances():
            raise ValueError("A question that defines learn cannot have nuisances too.")
        table = None if propensity is None else declared(propensity, study)[0]
        if table is not None:
            columns = {**columns, "known propensity": table if study.arms.several else table[1]}
        has_arms = "treated" in columns
        plain = {
            "representation": False,
            "debias": None,
            "repeats": int(options.get("repeats") or 1),
        }
        recipe = recipe_for({**options, **plain}, study, question, has_arms)
        settings = replace(recipe.settings, draws=options["draws"] or INDEPENDENT_DRAWS)
        recipe = replace(recipe, settings=settings, subset=None)
        options = options if table is None else {**options, "fields": False, "debias": False}
        analysis = cls(study, stream, recipe, table, options, columns)
        planned = question.planned(data_of([analysis], CPU))
        return replace(analysis, recipe=replace(recipe, question=planned))

    @property
    def shape(self) -> Hashable:
        """With the same options, those that share it can be stacked, and each gets its own fit.

        Weights and clusters move the folds and the subset in steps, and the clip smoothly.
        """
        study, recipe = self.study, self.recipe
        shape = study.shape, recipe.folds, recipe.repeats, recipe.subset, recipe.randomised
        if recipe.question.learns_in_rounds:
            sizes = ((name, each.shape) for name, each in self.columns.items())
            return shape, repr(vars(recipe.question)), *sizes
        if self.propensity is None or not (recipe.synthesises or recipe.subset):
            return shape
        if not recipe.synthesises:  # its learners see its own choice of rows
            return id(self)
        # One learner holds the propensities for the whole stack.
        held = self.propensity, study.origin, study.kept.to_numpy()
        return shape, *(each.tobytes() for each in held)

    @property
    def seed(self) -> int:
        """Of what is drawn after the fit. The replicates of a study share the seed of theirs."""
        return self.stream.child("fit").integer() if self.stream.path else self.stream.seed


def data_of(analyses: Sequence[Analysis], device: torch.device) -> Data:
    """With the observed columns."""
    first = analyses[0]
    samplings = [each.study.sampling for each in analyses]
    stacked = partial(stack_on, device)
    return Data(
        columns={name: stacked(each.columns[name] for each in analyses) for name in first.columns},
        weight=stacked(each.weight for each in samplings),
        count=stacked(each.count for each in samplings),
        cluster=stacked(each.cluster for each in samplings),
        clip=stacked([each.recipe.clip] for each in analyses),
        streams=[each.stream for each in analyses],
        draws=first.recipe.settings.chains * first.recipe.settings.draws,
        has_covariates=first.study.has_covariates,
    )
