"""Conditional effects from models that have seen none of one fold's outcomes.

The fit's own predictions will not do. Even those that are out of fold were made with other rows'
outcomes, so a model that is trained on them has seen every fold. Here the fold's outcomes are
removed from the data, and all is learned again from what is left.
"""

from __future__ import annotations

import numpy as np

from torch_brs.effects.baselines import convex_stack
from torch_brs.effects.record import per_unit
from torch_brs.learners.gp.learner import GaussianProcess
from torch_brs.learners.registry import default_learners
from torch_brs.learners.stages import Wanted, learn_out_of_fold
from torch_brs.targeting.cases import FOLDS, Cases
from torch_brs.targeting.learning import Nuisances, effects_at_cases, fit_effects


def _effects(cases: Cases) -> np.ndarray:
    batch = cases.batch()
    usual = default_learners("outcome", *cases.study.values.shape)
    quick = {each.name: each for each in usual if not isinstance(each, GaussianProcess)}
    wanted = {"outcome": Wanted(quick, batch, "outcome")}
    crossfit = learn_out_of_fold(wanted, cases.held, []).by_name["outcome"]
    cases.note_failures(crossfit.failures)
    centre = batch.centre.item()
    scale = batch.scale.item()
    outcome = centre + scale * per_unit(convex_stack(crossfit))
    models = centre + scale * crossfit.expected()[0].numpy()
    nuisances = Nuisances(outcome, cases.blind_propensity, models)
    return effects_at_cases(fit_effects(cases, batch, nuisances))


def held_out_effects(cases: Cases) -> np.ndarray:
    """(fold, arm, case): the effects against the control, learned without that fold's outcomes."""
    cases.check_size()
    return np.stack([_effects(cases.without_outcomes_of(fold)) for fold in range(FOLDS)])
