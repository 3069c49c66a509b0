"""A batch of data sets as a question sees it: columns, sampling weights, and the bootstrap."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_brs._support.streams import Stream
from torch_brs._support.tensors import renumbered
from torch_brs.data.weights import Sampling
from torch_brs.effects.bootstrap import Bootstrap
from torch_brs.effects.reducer import Reducer
from torch_brs.effects.scores import Score

#: So many terms of a data set are averaged at a time, which bounds the memory.
TERMS_AT_ONCE = 2**24


def _in_blocks(parts: Iterable[Tensor]) -> Iterator[Tensor]:
    """Join parts (replicate, component, row) until they are ``TERMS_AT_ONCE``."""
    waiting: list[Tensor] = []
    for part in parts:
        waiting.append(part.double())
        if sum(each.shape[1] for each in waiting) * part.shape[2] >= TERMS_AT_ONCE:
            yield torch.cat(waiting, 1)
            waiting = []
    if waiting:
        yield torch.cat(waiting, 1)


@dataclass(frozen=True)
class Data:
    """Tensors are (replicate, …, row), and columns are in the user's units."""

    #: What was observed and learned. One that is the same in all rows may have a single row.
    columns: Mapping[str, Tensor]
    weight: Tensor  #: of all the people whom a row stands for
    count: Tensor | None  #: how many they are; ``None`` for one each
    cluster: Tensor | None
    clip: Tensor  #: (replicate, 1): the least probability that may be divided by
    streams: Sequence[Stream]
    draws: int  #: in all the chains
    has_covariates: bool
    shared: Mapping[str, Tensor] = field(default_factory=dict)  #: (replicate, …), but not by row
    # Where nuisances are drawn, the next three serve ``aipw``. They are (replicate, 1, 1, row).
    units: Any = None  #: the standardised outcome and the arms, as ``Units``
    standardised: Mapping[str, Tensor] = field(default_factory=dict)  #: any further columns
    average: Callable[[Tensor], Tensor] | None = None  #: within each row's group

    def __getitem__(self, name: str) -> Tensor:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def rows(self) -> int:
        return self.weight.shape[1]

    @property
    def people(self) -> Tensor:
        """How many each row stands for."""
        return torch.ones_like(self.weight) if self.count is None else self.count

    @property
    def unit(self) -> str:
        """What ``size`` counts."""
        return Sampling.unit_of(self.cluster is not None, self.count is not None)

    @property
    def sampling(self) -> Sampling:
        """Of the first data set, which must be on the host."""
        count, cluster = (
            each if each is None else each[0].numpy() for each in (self.count, self.cluster)
        )
        return Sampling(self.weight[0].numpy(), count, cluster)

    @property
    def arm(self) -> np.ndarray:
        """Likewise, each row's arm. It is 0 throughout if the question has no arms."""
        arm = self.columns.get("arm", self.columns.get("treated"))
        return np.zeros(self.rows, int) if arm is None else arm[0].long().numpy()

    def with_(self, columns: Mapping[str, Tensor], shared: Mapping[str, Tensor] = {}) -> Data:
        return replace(self, columns={**self.columns, **columns}, shared={**self.shared, **shared})

    def take(self, rows: Tensor) -> Data:
        """The same ``rows`` of every data set, by their numbers."""
        columns = {
            name: values if values.shape[-1] == 1 else values[..., rows]
            for name, values in self.columns.items()
        }
        return replace(
            self,
            columns=columns,
            weight=self.weight[:, rows],
            count=None if self.count is None else self.count[:, rows],
            cluster=None if self.cluster is None else renumbered(self.cluster[:, rows]),
        )

    def random(self, purpose: str, draw: Callable[[np.random.Generator], np.ndarray]) -> Tensor:
        """(replicate, …), each from its own stream."""
        drawn = [draw(stream.child(purpose).generator()) for stream in self.streams]
        return torch.as_tensor(np.stack(drawn), device=self.weight.device)

    @staticmethod
    def _along(by_row: Tensor, like: Tensor) -> Tensor:
        return by_row.view(len(by_row), *[1] * (like.dim() - 2), -1)

    def mean(self, terms: Tensor, inside: Tensor | None = None) -> Tensor:
        """(replicate, …, 1): by the sampling weights, over all rows or those ``inside``."""
        weight = self._along(self.weight, terms)
        weight = weight if inside is None else weight * inside
        return (terms * weight).sum(-1, True) / weight.sum(-1, True).clamp_min(1e-300)

    def own_part(self, terms: Tensor) -> Tensor:
        """At each row, what its cluster or one of its people adds to the ``mean`` of ``terms``."""
        parts = terms * self._along(self.weight / self.weight.sum(1, True), terms)
        if self.cluster is None:
            return parts / self._along(self.people, terms)
        return self._by_cluster(parts).gather(-1, self._along(self.cluster, terms).expand_as(terms))

    def _by_cluster(self, terms: Tensor) -> Tensor:
        assert self.cluster is not None
        cluster = self._along(self.cluster, terms).expand(terms.shape)
        return terms.new_zeros(terms.shape).scatter_add_(-1, cluster, terms)

    def variance_of_sum(self, terms: Tensor) -> Tensor:
        """(replicate, …, 1): of ``terms`` that have a mean of 0."""
        if self.cluster is not None:
            return self._by_cluster(terms).square().sum(-1, True)
        return (terms.square() / self._along(self.people, terms)).sum(-1, True)

    def effective_size(self, factor: Tensor) -> Tensor:
        """(replicate, …, 1): Kish's, in clusters or people, if weights get this ``factor``."""
        weight = self._along(self.weight, factor) * factor
        return weight.sum(-1, True).square() / self.variance_of_sum(weight).clamp_min(1e-300)

    def size(self, inside: Tensor) -> Tensor:
        """(replicate, …, 1): the number of clusters or, without clusters, of people."""
        people = self._along(self.people, inside) * inside
        counted = people if self.cluster is None else self._by_cluster(people) > 0
        return counted.sum(-1, True).long()

    def _means(self, terms: Tensor) -> Tensor:
        score = Score(terms.unsqueeze(2), torch.ones_like(terms[:, None, :1]))
        bootstrap = Bootstrap(self.streams, 1, self.weight, self.cluster, self.count)
        (draws,) = Reducer(self.weight, bootstrap).draws([score], self.draws)
        return torch.cat([self.mean(terms).mT, draws[:, 0, 0]], 1)

    def posterior_means(self, parts: Iterable[Tensor]) -> Tensor:
        """From parts (replicate, component, row) to (replicate, 1 + draw, component).

        The estimate comes first, and then its draws by the Bayesian bootstrap. Every call has the
        same weights, so all answers' draws are joint.
        """
        return torch.cat([self._means(block) for block in _in_blocks(parts)], 2)
