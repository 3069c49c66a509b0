"""See to it that a fit's inputs are read. Unread, they would only seem to be adjusted for."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

from torch_brs.learners.neural.module import TorchModule
from torch_brs.learners.protocol import Learner
from torch_brs.learners.registry import named

OPTIONS = ("outcome_learners", "propensity_learners")


def _for_another_role(learner: Learner) -> Learner:
    """A loss suits one role alone."""
    if isinstance(learner, TorchModule) and learner.loss is not None:
        learner = copy.copy(learner)
        learner.loss = None
    return learner


def learners_with_inputs(
    given: Mapping[str, Any], preset: Mapping[str, Any], has_table: bool
) -> dict[str, dict[str, Learner]]:
    """For a role whose learners the user left open: the preset's, and the other role's readers."""
    chosen = {}
    for option, other in (OPTIONS, OPTIONS[::-1]):
        theirs = named(other, given[other]) if other in given else {}
        readers = {k: _for_another_role(each) for k, each in theirs.items() if each.reads_inputs}
        if readers:
            chosen[option] = (named(option, preset[option]) if has_table else {}) | readers
    return chosen


def reads_inputs(options: Mapping[str, Any]) -> bool:
    """Whether an estimator with these options has a learner that does."""
    roles = [
        named(option, options[option]) for option in OPTIONS if options.get(option) is not None
    ]
    return any(learner.reads_inputs for role in roles for learner in role.values())


def check_readers(learners: Mapping[str, Iterable[Learner]], has_inputs: bool) -> None:
    """``learners`` is by role."""
    readers = [each for role in learners.values() for each in role if each.reads_inputs]
    if readers and not has_inputs:
        raise ValueError(
            f"The learner {readers[0].name} reads inputs, and there are none. Pass them as "
            "fit(..., inputs=), or have a study's design return them after the true effect."
        )
    if has_inputs and not readers:
        raise ValueError(
            "No learner reads the inputs, so nothing in them would be adjusted for. Pass your "
            "network as outcome_learners=[learners.TorchModule(net, reads='inputs')]."
        )
