"""Cross-fit the learners of several regressions on the same folds. All fitting comes here.

Readers of inputs, texts and embeddings come first, and the other learners work on what they found.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.notes import MINOR, Note
from torch_brs._support.threads import side_by_side
from torch_brs.data.batch import Batch, Features
from torch_brs.learners.crossfit import CrossFit, NoLearner, cross_fit
from torch_brs.learners.protocol import Learner
from torch_brs.learners.representation import Representation

#: With so many rows the regressions are learned at the same time. With fewer they would wait for
#: the interpreter, and with more they would take too much memory.
ROWS_SIDE_BY_SIDE = range(1000, 2_000_000)
#: What outcomes on the same rows learn only once: by name, the learners and their notes.
Shared = dict[str, tuple[CrossFit, list[Note]]]


class Wanted(NamedTuple):
    learners: Mapping[str, Learner]
    batch: Batch
    role: str  #: see ``learners.roles``
    cost: float = 1  #: about how long it takes, for the progress bar
    is_optional: bool = False  #: whether it only cuts the variance, and may fail


class Stages(NamedTuple):
    by_name: dict[str, CrossFit]
    representation: Representation | None


def _each(
    fit: Callable[[str], CrossFit | None], names: list[str], threads: int
) -> dict[str, CrossFit]:
    tasks = [partial(fit, name) for name in names]
    found = side_by_side(tasks, threads) if threads > 1 else [task() for task in tasks]
    return {name: each for name, each in zip(names, found) if each is not None}


def learn_out_of_fold(
    wanted: Mapping[str, Wanted],
    held: Tensor,
    notes: list[Note],
    *,
    restrain: bool = True,
    shared: Shared | None = None,
    earlier: Mapping[str, CrossFit] | None = None,
    on_threads: tuple[bool, bool] = (False, False),
) -> Stages:
    """``held`` has the folds. ``on_threads`` says of each stage whether it is safe on several.

    The ``earlier`` fits have some of each regression's learners already.

    The propensity's learners are taken from ``shared`` if it has them, and else are left there.
    Those that work on a representation are not shared, since it depends on the outcome.
    """
    learners = [each for own in wanted.values() for each in own.learners.values()]
    represents = any(each._second_stage for each in learners)
    total = sum(each.cost for each in wanted.values()) * (1 + represents)
    own_notes: dict[str, list[Note]] = {name: [] for name in wanted}
    pays = held.device.type == "cpu" and held.shape[-1] in ROWS_SIDE_BY_SIDE
    threads = [torch.get_num_threads() if pays and is_safe else 1 for is_safe in on_threads]

    def fit(x: Features | None, name: str) -> CrossFit | None:
        """``x`` is the representation, in the second stage."""
        if x is None and shared and name in shared:
            own_notes[name] += shared[name][1]
            return shared[name][0]
        learners, batch, role, cost, is_optional = wanted[name]
        before = (earlier or {}).get(name) if x is None else fitted[name]
        batch = batch if x is None else replace(batch, x=x)
        now = {
            key: each
            for key, each in learners.items()
            if each._second_stage == (x is not None) and not (before and key in before.tried)
        }
        if before and not now:
            return before
        try:
            with progress.stage(cost / total):
                return cross_fit(now, batch, role, held, own_notes[name], restrain, before)
        except NoLearner as error:
            if not is_optional:
                raise
            text = f"{error} The estimate is valid, but is not adjusted for anything."
            own_notes[name].append(Note("not_adjusted", MINOR, text))
            return None

    fitted = _each(partial(fit, None), list(wanted), threads[0])
    if shared is not None:
        shared["propensity"] = fitted["propensity"], list(own_notes["propensity"])
    batch = next(iter(wanted.values())).batch
    representation = Representation.fit(fitted, batch.x, held) if represents else None
    if representation is not None:
        x = representation.of_fitted_rows(batch).x
        fitted = _each(partial(fit, x), list(fitted), threads[1])
    notes += chain(*own_notes.values())
    return Stages(fitted, representation)
