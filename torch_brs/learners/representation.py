"""What the readers of inputs, texts and embeddings found, as a few columns beside the table.

A reader is good at finding a direction among many, and a table's learners at curves, steps and
interactions along few. So the readers are cross-fitted first. Their predictions of the outcome and
of the treatment, out of fold, join the table for the other learners, as in stacked generalisation
(Wolpert, 1992). So do the leading principal components of any embedding.

Hidden layers would not do as columns: those of different folds cannot be compared, and those of
one network have seen most rows' outcomes. Without a second stage, the readers' predictions of the
outcome enter the distance alone.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_brs._support.tensors import moments, quantise
from torch_brs.data.batch import Batch, Features
from torch_brs.data.embedding_columns import component_count
from torch_brs.learners.crossfit import CrossFit, Fitted
from torch_brs.learners.embeddings.keywords import KeywordsFit
from torch_brs.learners.embeddings.learner import Columns, EmbeddingsFit

#: Of each kind, for the check of the bias that is left.
MOST_SMOOTH_TERMS = 96


def _embeddings(fit: Fitted) -> list[EmbeddingsFit]:
    return [each for each in fit.predictors if isinstance(each, EmbeddingsFit)]


def _predictions(fit: Fitted, x: Features, share: Tensor, known: Tensor | None) -> Tensor:
    """(replicate, column, row). ``share`` mixes the folds, unless the means are ``known``."""
    if linear := [each for each in fit.predictors if isinstance(each, EmbeddingsFit | KeywordsFit)]:
        return torch.stack([(each.index(x) * share).sum(1) for each in linear], 1)
    mean = fit.predict(x, share)[0] if known is None else known
    return mean.mean(1, keepdim=True) if fit.role == "outcome" else mean


def _readers(crossfits: Mapping[str, CrossFit]) -> Iterator[tuple[Fitted, Tensor]]:
    for crossfit in (crossfits[name] for name in ("outcome", "propensity") if name in crossfits):
        pairs = zip(crossfit.fitted.values(), crossfit.mean.unbind(-1))
        yield from ((fit, mean) for fit, mean in pairs if fit.is_reader)


def _distinct_embeddings(readers: Sequence[Fitted]) -> list[EmbeddingsFit]:
    """The roles share their bases."""
    found = [each for fit in readers for each in _embeddings(fit)]
    return list({tuple(map(id, each.bases[0])): each for each in found}.values())


@dataclass(frozen=True)
class Representation:
    readers: tuple[Fitted, ...]
    folds: int
    components: int
    table: tuple[int, ...]  #: the features that stay: those that are no part of an embedding
    centre: Tensor  #: (replicate, 1, new column)
    scale: Tensor
    fitted_rows: Tensor  #: the new columns there, out of fold

    @classmethod
    def fit(
        cls, crossfits: Mapping[str, CrossFit], x: Features, held: Tensor
    ) -> Representation | None:
        """``None`` if no reader is among the ``crossfits``."""
        if not (pairs := list(_readers(crossfits))):
            return None
        readers, means = zip(*pairs)
        sources = [each.source for each in _distinct_embeddings(readers)]
        taken = {place for each in sources if isinstance(each, Columns) for place in each.places}
        table = tuple(sorted(set(range(x.values.shape[-1])) - taken))
        count = sum(len(each.bases[0]) for each in _distinct_embeddings(readers))
        components = max(2, component_count(x.values.shape[1]) // max(1, count))
        columns = cls._columns(readers, x, held.double(), components, means)
        return cls(readers, held.shape[1], components, table, *moments(columns), columns)

    @staticmethod
    def _columns(
        readers: Sequence[Fitted],
        x: Features,
        share: Tensor,
        count: int,
        known: Sequence[Tensor | None],
    ) -> Tensor:
        predictions = [_predictions(fit, x, share, own).mT for fit, own in zip(readers, known)]
        components = [each.leading_terms(x, count) for each in _distinct_embeddings(readers)]
        return torch.cat(predictions + components, -1)

    def _beside_the_table(self, x: Features, columns: Tensor) -> Features:
        standardised = quantise((columns - self.centre) / self.scale, 2.0**-16)
        place = {old: new for new, old in enumerate(self.table)}
        categories = [range(place[each[0]], place[each[-1]] + 1) for each in x.categories]
        values = torch.cat([x.values[..., list(self.table)], standardised], -1)
        return replace(x, values=values, categories=categories, names=(), source=x)

    def embedded(self, x: Features) -> list[str]:
        """The names of the features that are not in the table any more."""
        return [name for place, name in enumerate(x.names) if place not in self.table]

    def of_fitted_rows(self, batch: Batch) -> Batch:
        if batch.x.source is not None:
            return batch
        return replace(batch, x=self._beside_the_table(batch.x, self.fitted_rows))

    def of_new_rows(self, x: Features) -> Features:
        share = x.values.new_full((len(x.values), self.folds, x.values.shape[1]), 1 / self.folds)
        unknown = [None] * len(self.readers)
        columns = self._columns(self.readers, x, share, self.components, unknown)
        return self._beside_the_table(x, columns)

    def smooth_terms(self, x: Features, count: int) -> Tensor | None:
        """(replicate, row, term): about so many smooth functions of the embeddings, if any."""
        embeddings = _distinct_embeddings(self.readers)
        each = count // max(1, 2 * sum(len(own.bases[0]) for own in embeddings))
        each = min(each, MOST_SMOOTH_TERMS)
        terms = [own.leading_terms(x.source or x, each, each) for own in embeddings]
        return torch.cat(terms, -1) if terms else None
