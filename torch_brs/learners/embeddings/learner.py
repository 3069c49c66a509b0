"""A Gaussian process on an embedding, as a ridge regression on its ``Basis``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_brs._support import progress
from torch_brs._support.checks import listing
from torch_brs._support.devices import CPU
from torch_brs._support.global_seed import seeded
from torch_brs._support.notes import Note
from torch_brs.data.batch import Features
from torch_brs.data.inputs import UnreadableInputs
from torch_brs.data.limits import MAX_COLUMNS
from torch_brs.learners.discriminant import as_logits
from torch_brs.learners.embeddings.basis import EIGENVECTORS, MOST_COMPONENTS, Basis
from torch_brs.learners.embeddings.evidence import Ridge, fit_ridge
from torch_brs.learners.protocol import Learner, Task

#: From some rows and a replicate's number to its embeddings, each (row, dimension).
Source = Callable[[Features, int], list[Tensor]]
#: The arms may differ in their slopes on the table, and on so many leading components.
VARYING_COMPONENTS = 24
#: The treatment's columns are scaled by this, so that even the greatest penalty hardly shrinks it.
TREATMENT_SCALE = 1e4


class _Expansion(NamedTuple):
    points: Tensor
    basis: Basis
    terms: Tensor


def _expanded(x: Features, points: Tensor, basis: Basis | None = None) -> _Expansion:
    """Found once for all the roles, arms and repeats of a fit. Without a ``basis``, it fits one."""
    points = points.to(x.values)
    known: list[_Expansion] = x.memo.setdefault("expansions", [])
    for each in known:
        if (basis is None or each.basis is basis) and torch.equal(each.points, points):
            return each
    basis = basis or Basis.fit(points)
    if points.shape[1:] != basis.centre.shape:
        raise UnreadableInputs(
            f"The new rows' embeddings have {points.shape[1]:,} numbers, and the fitted rows' had "
            f"{len(basis.centre):,}. Prepare them in the same way."
        )
    known.append(_Expansion(points, basis, basis(points)))
    return known[-1]


@dataclass(frozen=True)
class Columns:
    """Some of the covariates, by their places among the features."""

    places: tuple[int, ...]

    def __call__(self, x: Features, replicate: int) -> list[Tensor]:
        return [x.values[replicate][:, self.places]]


def _as_dict(tensors: Any) -> dict[str, Any]:
    return tensors if isinstance(tensors, dict) else {"inputs": tensors}


def narrow_floats(tensors: Any) -> dict[str, Tensor]:
    """By name, those of a tensor or a dict that hold floats, and no more in a row than a table."""
    named = _as_dict(tensors).items()
    floats = {k: each for k, each in named if isinstance(each, Tensor) and each.is_floating_point()}
    return {name: each for name, each in floats.items() if 0 < each[0].numel() <= MAX_COLUMNS}


def float_inputs(x: Features, replicate: int) -> dict[str, Tensor]:
    assert x.inputs is not None
    inputs = x.inputs[replicate]
    with seeded(0, CPU):  # a data set may augment its items at random
        found = inputs.read(np.arange(len(inputs)), x.values.device)
    return {f"inputs {k}": each for k, each in sorted(_as_dict(found).items())}


def _flat_inputs(x: Features, replicate: int) -> list[Tensor]:
    assert x.inputs is not None
    first = _as_dict(x.inputs[replicate].first_row())
    if unread := first.keys() - narrow_floats(first).keys():
        raise UnreadableInputs(
            f"Embeddings reads floats, at most {MAX_COLUMNS:,} in a row, and so cannot read "
            f"{listing(sorted(unread))}. Use a TorchModule for those."
        )
    return [each.reshape(len(each), -1) for each in float_inputs(x, replicate).values()]


def _design(
    x: Features, replicate: int, expansions: Sequence[_Expansion], table: list[int]
) -> tuple[Tensor, list[int]]:
    """The terms, of which the embeddings' come first, and the sizes of their groups."""
    values = x.values[replicate]
    covariates = values[:, table] / max(1, len(table)) ** 0.5
    parts = [*(each.terms for each in expansions), covariates]
    sizes = [size for each in expansions for size in each.basis.sizes] + [len(table)]
    if arms := x.treatment_columns:
        in_arm = values[:, -arms:] - 1 / (1 + arms)
        counts = [min(each.basis.components, VARYING_COMPONENTS) for each in expansions]
        leading = torch.cat([each.terms[:, :count] for each, count in zip(expansions, counts)], 1)
        slopes = [(in_arm[:, :, None] * each[:, None]).flatten(1) for each in (leading, covariates)]
        parts += [*slopes, TREATMENT_SCALE * in_arm]
        sizes += [each.shape[1] for each in parts[-3:]]
    return torch.cat(parts, 1), [size for size in sizes if size]


@dataclass(frozen=True)
class EmbeddingsFit:
    """Tuples are by replicate."""

    source: Source
    table: list[int]  #: the features that enter as they are
    bases: tuple[tuple[Basis, ...], ...]
    ridges: tuple[Ridge, ...]
    binary: bool
    notes: tuple[tuple[Note, ...], ...] = ()

    def _expansions(self, x: Features, replicate: int) -> list[_Expansion]:
        pairs = zip(self.source(x, replicate), self.bases[replicate])
        return [_expanded(x, points, basis) for points, basis in pairs]

    def predict(self, x: Features, wanted: Tensor) -> tuple[Tensor, Tensor]:
        mean, var = x.values.new_zeros(2, *wanted.shape)
        for r, ridge in enumerate(self.ridges):
            terms, _ = _design(x, r, self._expansions(x, r), self.table)
            for fit, rows in enumerate(wanted[r]):
                mean[r, fit, rows] = ridge.mean(fit, own := terms[rows])
                var[r, fit, rows] = ridge.variance(fit, own)
            if self.binary:
                mean[r], var[r] = as_logits(
                    mean[r], var[r], ridge.level[:, None], ridge.noise[:, None]
                )
        return mean, var

    def _by_replicate(self, x: Features, part: Callable[[_Expansion], Tensor]) -> Tensor:
        found = (self._expansions(x, r) for r in range(len(self.ridges)))
        return torch.stack([torch.cat(list(map(part, each)), 1) for each in found])

    def index(self, x: Features) -> Tensor:
        """(replicate, fit, row): the part of the regression that is of the embeddings alone."""
        terms = self._by_replicate(x, lambda each: each.terms)
        return (
            torch.stack([each.coefficient[:, : terms.shape[-1]] for each in self.ridges]) @ terms.mT
        )

    def leading_terms(self, x: Features, components: int, eigenvectors: int = 0) -> Tensor:
        """(replicate, row, term): of each embedding, at most so many of each kind."""

        def leading(each: _Expansion) -> Tensor:
            linear, graph = each.terms.tensor_split([each.basis.components], 1)
            return torch.cat([linear[:, :components], graph[:, :eigenvectors]], 1)

        return self._by_replicate(x, leading)


def fit_embeddings(task: Task, source: Source) -> EmbeddingsFit:
    x = task.x
    taken = source.places if isinstance(source, Columns) else ()
    table = sorted(set(range(x.values.shape[-1] - x.treatment_columns)) - set(taken))
    weight = task.row_weight / task.design_effect
    bases = []
    ridges = []
    for r in progress.steps(range(len(task.y))):
        expansions = [_expanded(x, points) for points in source(x, r)]
        terms, sizes = _design(x, r, expansions, table)
        bases.append(tuple(each.basis for each in expansions))
        ridges.append(fit_ridge(terms, task.y[r], weight[r], task.train[r], sizes))
    return EmbeddingsFit(source, table, tuple(bases), tuple(ridges), task.family == "bernoulli")


class OnEmbeddings(Learner):
    """What the learners that use ``fit_embeddings`` share."""

    pooled = True
    takes_weights = True

    @property
    def _is_reader(self) -> bool:
        return True

    def _bytes(self, rows: int, features: int, fits: int, family: str, fused: bool) -> float:
        terms = MOST_COMPONENTS + EIGENVECTORS
        return 8 * (rows * (2 * features + 5 * terms) + 6 * fits * terms**2)


class Embeddings(OnEmbeddings):
    """A learner for hundreds of dense columns, such as the embeddings of texts or pictures.

    It is a Gaussian process that is linear in their principal components and in the other
    covariates, and smooth on their nearest-neighbour graph. The marginal likelihood weighs those
    parts. The default preset adds it when it finds such columns in X.

    Parameters
    ----------
    columns
        Their names in X, or the text with which all those names begin. ``None`` reads the fit's
        ``inputs``, flattened.
    """

    def __init__(self, columns: str | Sequence[Any] | None = None) -> None:
        self.columns = columns

    @property
    def reads_inputs(self) -> bool:
        return self.columns is None

    def _places(self, names: Sequence[str]) -> tuple[int, ...]:
        assert self.columns is not None
        if isinstance(self.columns, str):
            wanted = [name for name in names if name.startswith(self.columns)] or [self.columns]
        else:
            wanted = list(map(str, self.columns))
        place = {name: k for k, name in enumerate(names)}
        if absent := [name for name in wanted if name not in place]:
            raise UnreadableInputs(
                f"Embeddings names {listing(absent)}, but X has no such column of numbers in use. "
                "Check the names."
            )
        return tuple(place[name] for name in wanted)

    def fit(self, task: Task) -> EmbeddingsFit:
        source = _flat_inputs if self.columns is None else Columns(self._places(task.x.names))
        return fit_embeddings(task, source)
