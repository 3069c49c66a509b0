"""Ways to hold rows out and to resample them. All of them keep clusters and subsamples whole."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.philox import permutations
from torch_brs._support.tensors import rank_in_order
from torch_brs.data.batch import Batch, membership
from torch_brs.data.evidence import cluster_sums
from torch_brs.learners.protocol import Task


class Rows(NamedTuple):
    """The training rows of one fit."""

    places: np.ndarray  #: among all rows
    weight: np.ndarray | None
    cluster: np.ndarray | None  #: or subsample

    def take(self, chosen: np.ndarray) -> Rows:
        return Rows._make(None if part is None else part[chosen] for part in self)


def _on_host(values: Tensor | None, count: int) -> Any:
    """One array for each replicate, from a single copy."""
    return [None] * count if values is None else values.cpu().numpy()


def training_rows(task: Task) -> list[list[Rows]]:
    """By replicate and fit."""
    count, rows = task.y.shape
    parts = (_on_host(part, count) for part in (task.weight, task.held_together, task.train))
    return [
        [Rows(np.arange(rows), weight, cluster).take(mask) for mask in train]
        for weight, cluster, train in zip(*parts)
    ]


def folds_in_turn(strata: Tensor, cluster: Tensor | None, folds: int, order: Tensor) -> Tensor:
    """Take the clusters in a random ``order``, sort them by their mean stratum, and give them to
    the folds in turn. Tensors are (replicate, row), and the ``order`` may have spare numbers.
    """
    level = strata.double()
    if cluster is not None:
        level = cluster_sums(level, cluster) / cluster_sums(torch.ones_like(level), cluster)
    # The stratum of the first row leads, so that swapping the labels leaves the folds as they are.
    is_high = 2 * strata[:, :1] > strata.amin(1, True) + strata.amax(1, True)
    level = torch.where(is_high, -level, level).nan_to_num(torch.inf)
    order = order.gather(1, level.gather(1, order).argsort(dim=1, stable=True))
    fold = (rank_in_order(order >= 0, order) - 1) % folds
    return fold if cluster is None else fold.gather(1, cluster)


def assign_folds(
    strata: np.ndarray, cluster: np.ndarray | None, folds: int, rng: np.random.Generator
) -> np.ndarray:
    """``folds_in_turn`` for one data set on the host."""
    cluster = np.arange(len(strata)) if cluster is None else np.unique(cluster, False, True)[1]
    count = cluster.max() + 1
    order = np.append(rng.random(count).argsort(), np.arange(count, len(strata)))
    batch = [torch.tensor(each[None]) for each in (strata, cluster, order)]
    return folds_in_turn(batch[0], batch[1], folds, batch[2])[0].numpy()


def held_out(batch: Batch, folds: int) -> Tensor:
    """(replicate, fold, row): each fold's rows, stratified by arm and by having an outcome."""
    strata = batch.z if batch.observed is None else 2 * batch.z + batch.observed
    together = batch.cluster
    if batch.subsample is not None:  # which are alike already
        strata = torch.zeros_like(strata)
        together = batch.subsample
    order = permutations(batch.streams, "folds", strata.shape[1], strata.device)
    return membership(folds_in_turn(strata, together, folds, order), folds)


def random_order(task: Task, purpose: str) -> Tensor:
    """(replicate, row): an order of the rows whose beginning is a random sample of the people."""
    order = permutations(task.streams, purpose, task.y.shape[1], task.y.device)
    if task.subsample is None:
        return order
    place_of_subsample = order.gather(1, task.subsample)
    return order.gather(1, place_of_subsample.gather(1, order).argsort(dim=1, stable=True))


def _ranks(task: Task, order: Tensor) -> Tensor:
    """(replicate, fit, row): number each fit's rows from 1 in this order, or else its clusters."""
    order = order.unsqueeze(1).expand_as(task.train)
    present = task.train
    cluster = None
    if task.held_together is not None:
        cluster = task.held_together.unsqueeze(1).expand_as(order)
        present = torch.zeros_like(order).scatter_add_(-1, cluster, task.train.long()) > 0
    rank = rank_in_order(present, order)
    return rank if cluster is None else rank.gather(-1, cluster)


def inner_folds(task: Task, folds: int, purpose: str) -> Tensor:
    """(replicate, fit, row): a fold number for each training row, for a learner's own tuning."""
    return _ranks(task, permutations(task.streams, purpose, task.y.shape[1], task.y.device)) % folds


def validation_rows(task: Task, share: float, purpose: str) -> Tensor:
    """(replicate, fit, row): that share of the training rows, with its share of the events."""
    order = permutations(task.streams, purpose, task.y.shape[1], task.y.device)
    if task.family == "bernoulli" and task.held_together is None:
        order = order.gather(1, task.y.gather(1, order).argsort(dim=1, stable=True))
    rank = _ranks(task, order).double()
    rounded = torch.floor if task.subsample is None else torch.ceil  # of a few, at least one
    return task.train & (rounded(rank * share) > rounded((rank - 1) * share))


def split_validation(
    rows: Rows, share: float, most: int, rng: np.random.Generator
) -> tuple[Rows, int]:
    """The rows in random order, and how many at the front are kept for validation."""
    count = int(np.clip(share * len(rows.places), 1, most))
    if rows.cluster is None:
        return rows.take(rng.permutation(len(rows.places))), count
    rank = rng.permutation(rows.cluster.max() + 1)[rows.cluster]
    order = np.argsort(rank, kind="stable")
    starts = np.flatnonzero(np.diff(rank[order])) + 1
    if not len(starts):
        raise ValueError("its training rows are all one cluster, so none can be held out")
    return rows.take(order), int(starts[np.abs(starts - count).argmin()])


def bootstrap_rows(rows: Rows, strata: np.ndarray | None, rng: np.random.Generator) -> Rows:
    """Draw rows or whole clusters with replacement, within ``strata`` of 0 and 1 if given."""
    places = np.arange(len(rows.places))
    unit = places if rows.cluster is None else np.unique(rows.cluster, False, True)[1]
    if strata is None:
        chosen = rng.choice(unit.max() + 1, unit.max() + 1)
    else:
        level = np.sign(np.bincount(unit, strata))  # whether the unit has any event
        groups = (np.flatnonzero(level == k) for k in np.unique(level))
        chosen = np.concatenate([rng.choice(group, len(group)) for group in groups])
    if rows.cluster is None:
        return rows.take(chosen)
    return rows.take(np.repeat(places, np.bincount(chosen, minlength=unit.max() + 1)[unit]))


def resample_by_weight(rows: Rows, rng: np.random.Generator) -> Rows:
    """As many unweighted rows, each drawn in proportion to its weight, by systematic sampling.

    The copies of a row become a cluster, unless there are clusters already.
    """
    if rows.weight is None:
        return rows
    size = len(rows.places)
    marks = (np.arange(size) + rng.random()) / size * rows.weight.sum()
    drawn = rows.take(rng.permutation(np.searchsorted(rows.weight.cumsum()[:-1], marks)))
    return Rows(drawn.places, None, drawn.places if drawn.cluster is None else drawn.cluster)
