"""What learners are asked to predict, and what the syntheses that blend them are fitted to.

| Role            | The learners predict             | There is a synthesis for |
| --------------- | -------------------------------- | ------------------------ |
| ``outcome``     | the outcome in each arm          | each arm                 |
| ``propensity``  | each arm against arm 0           | each break of the stick  |
| ``observation`` | having an outcome, in each arm   | all rows                 |
| ``response``    | a plain regression's response    | the rows that have it    |

At break j of the stick, the rows in arms j and up are asked whether they lie beyond arm j.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_brs.data.batch import Batch
from torch_brs.learners.protocol import Task


class Responses(NamedTuple):
    """Tensors are (replicate, synthesis, row)."""

    y: Tensor
    inside: Tensor  #: the rows that the synthesis is fitted to
    weight: Tensor  #: theirs, adding up to their effective size; 0 elsewhere
    family: str


def responses(batch: Batch, role: str) -> Responses:
    y = batch.target.unsqueeze(1)
    inside = batch.everyone.unsqueeze(1)
    family = batch.family
    if role == "outcome":
        inside = batch.member
        if batch.observed is not None:
            inside = inside & batch.observed.unsqueeze(1)
    elif role == "propensity":
        breaks = torch.arange(batch.x.arm_count - 1, device=y.device).unsqueeze(-1)
        y = (batch.z.unsqueeze(1) > breaks).double()
        inside = batch.z.unsqueeze(1) >= breaks
        family = "bernoulli"
    elif role == "response" and batch.observed is not None:
        inside = batch.observed.unsqueeze(1)
    elif role == "observation":
        assert batch.observed is not None
        y = batch.observed.double().unsqueeze(1)
        family = "bernoulli"
    return Responses(y.expand(inside.shape), inside, batch.weight_within_each(inside), family)


def _plain_task(batch: Batch, role: str, train: Tensor, name: str, weight: Tensor) -> Task:
    return Task(
        x=batch.x,
        y=batch.target,
        train=train,
        family=batch.family,
        streams=[stream.child(role, name) for stream in batch.streams],
        centre=batch.centre,
        scale=batch.scale,
        weight=weight if batch.weighted else None,
        cluster=batch.cluster,
        unscaled=batch.unscaled,
        role=role,
        subsample=batch.subsample,
        evidence=batch.evidence,
    )


def _yes_or_no(task: Task, answer: Tensor) -> Task:
    y = answer.double()
    zero = torch.zeros_like(task.centre)
    return replace(task, y=y, unscaled=y, family="bernoulli", centre=zero, scale=zero + 1)


def _only_on(task: Task, known: Tensor) -> Task:
    return replace(task, train=task.train & known.unsqueeze(1), known=known)


def propensity_task(batch: Batch, train: Tensor, name: str, arm: int) -> Task:
    """Tell ``arm`` from arm 0, on the rows of those two.

    Under a multinomial logit that is exactly a logistic regression (Begg and Gray, 1984), so any
    learner for two arms serves for many.
    """
    pair = (batch.z == 0) | (batch.z == arm)
    name = name if arm == 1 else f"{name} {arm}"
    task = _plain_task(batch, "propensity", train, name, batch.weight_within(pair))
    task = replace(_yes_or_no(task, batch.z == arm), arm=arm)
    if batch.x.arm_count == 2:
        return task
    evidence = (task.evidence or pair.shape[1]) * 2 / batch.x.arm_count
    return replace(_only_on(task, pair), evidence=evidence)


def make_task(batch: Batch, role: str, train: Tensor, pooled: bool, name: str) -> Task:
    """The task of any role but the propensity. Unless ``pooled``, each arm has its own fits."""
    if role == "response":
        known = batch.everyone if batch.observed is None else batch.observed
        task = _plain_task(batch, role, train, name, batch.weight_within(known))
        return task if batch.observed is None else _only_on(task, known)
    inside = responses(batch, role).inside & batch.member
    # Given the arm, how much the arms weigh against each other is irrelevant.
    task = _plain_task(batch, role, train, name, batch.weight_within_each(inside).sum(1))
    if batch.observed is not None:
        narrow = _yes_or_no if role == "observation" else _only_on
        task = narrow(task, batch.observed)
    if pooled:
        return replace(task, x=batch.x.with_treatment(batch.z))
    by_arm = task.train.unsqueeze(1) & batch.member.unsqueeze(2)
    return replace(task, train=by_arm.flatten(1, 2))
