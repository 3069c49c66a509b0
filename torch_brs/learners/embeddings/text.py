"""A column of text as a confounder."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_brs._support.checks import whole_number
from torch_brs._support.notes import MINOR, Note
from torch_brs._support.tensors import to_numpy
from torch_brs.data.batch import Features
from torch_brs.data.inputs import UnreadableInputs
from torch_brs.learners.embeddings.encoder import Transformer
from torch_brs.learners.embeddings.fine_tuning import fine_tune
from torch_brs.learners.embeddings.hashing import HashedNgrams
from torch_brs.learners.embeddings.keywords import Keywords
from torch_brs.learners.embeddings.learner import OnEmbeddings, fit_embeddings
from torch_brs.learners.protocol import Learner, Predictor, Task

#: From distinct texts and a device to their vectors, and to which of them were read in pieces.
Embedder = Callable[[Sequence[str], torch.device], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class _OwnFunction:
    function: Callable[[list[str]], Any]

    def __call__(self, texts: Sequence[str], device: Any) -> tuple[np.ndarray, np.ndarray]:
        vectors = np.asarray(to_numpy(self.function(list(texts))), float)
        if vectors.ndim != 2 or len(vectors) != len(texts) or not np.isfinite(vectors).all():
            raise UnreadableInputs(
                "The model of Text must give a row of finite numbers for a text."
            )
        return vectors, np.zeros(len(texts), bool)


def _distinct(texts: np.ndarray) -> list[str]:
    return sorted(set(filter(None, texts)))


def _texts(x: Features, replicate: int, column: str) -> np.ndarray:
    assert x.inputs is not None
    return x.inputs[replicate].texts[column]


@dataclass(frozen=True, eq=False)
class _Source:
    column: str
    embedders: tuple[Embedder, ...]  #: by replicate

    def embedded(self, x: Features, replicate: int) -> tuple[Tensor, int]:
        """The vectors, ending in indicators of a missing and an empty text; how many are long."""
        embedder = self.embedders[replicate]
        texts = _texts(x, replicate, self.column)
        known = x.memo.setdefault("texts", [])
        for own_texts, own_embedder, found in known:
            if own_texts is texts and own_embedder is embedder:
                return found
        distinct = _distinct(texts) or ["text"]  # to learn the vectors' length
        vectors, is_long = embedder(distinct, x.values.device)
        place = pd.Index(distinct, dtype=object).get_indexer(texts)
        is_missing = pd.isna(texts)
        parts = vectors[place] * (place >= 0)[:, None], is_missing, (place < 0) & ~is_missing
        found = x.values.new_tensor(np.column_stack(parts)), int(is_long[place[place >= 0]].sum())
        known.append((texts, embedder, found))
        return found

    def __call__(self, x: Features, replicate: int) -> list[Tensor]:
        return [self.embedded(x, replicate)[0]]


class Text(OnEmbeddings):
    """Adjust for what a column of text says. Each text becomes a vector, for ``Embeddings``.

    A regression on the few words that matter on their own, ``Keywords``, stands beside it.
    Missing and empty texts each get a vector of their own. A long text is read in pieces, whose
    vectors are averaged. A warning counts each kind.

    Parameters
    ----------
    column
        Its name in X. For several columns, give a ``Text`` for each.
    model
        A Hugging Face encoder: its name, its folder, or the model itself. Its last hidden states
        are averaged over the tokens. Or a ``SentenceTransformer``, or any function from a list of
        texts to an array. ``None`` needs no download: it uses hashed words and pairs of words.
    tokenizer
        Its name or the object, if it is not the one that comes with the model.
    max_length, batch_size
        The most tokens, and the most texts, that the encoder reads at once.
    fine_tune
        How many of the encoder's last layers to train, in each fold. The frozen encoder is then a
        second learner. Training reads only the first ``max_length`` tokens, and needs a GPU.
    max_steps
        Of that training.
    """

    reads = "inputs"

    def __init__(
        self,
        column: str,
        model: Any = None,
        *,
        tokenizer: Any = None,
        max_length: int = 256,
        batch_size: int = 32,
        fine_tune: int = 0,
        max_steps: int = 200,
    ) -> None:
        self.column = column
        self.model = model
        self.tokenizer = tokenizer
        self.max_length = max_length
        self.batch_size = batch_size
        self.fine_tune = fine_tune
        self.max_steps = max_steps

    @property
    def name(self) -> str:
        return "Fine-tuned text" if self.fine_tune else "Text"

    @property
    def _text_column(self) -> str:
        if not isinstance(self.column, str | int):
            raise ValueError("Text takes the name of one column of X. Give a Text for each.")
        return str(self.column)

    def _companions(self) -> list[Learner]:
        frozen = [copy.copy(self).set_params(fine_tune=0)] if self.fine_tune else []
        return [*frozen, Keywords(self._text_column)]

    def _encoder(self) -> Embedder:
        model = self.model
        if hasattr(model, "encode") and not isinstance(model, str):
            return _OwnFunction(model.encode)
        if callable(model) and not hasattr(model, "config"):
            return _OwnFunction(model)
        sizes = (
            whole_number("max_length", self.max_length, 8),
            whole_number("batch_size", self.batch_size, 1),
        )
        return Transformer(model, self.tokenizer, *sizes)

    def _source(self, x: Features) -> _Source:
        """All roles of a fit share it."""
        key = self._text_column, id(self.model), id(self.tokenizer), self.max_length
        if key not in x.memo:
            distinct = [_distinct(_texts(x, r, key[0])) for r in range(len(x.values))]
            if self.model is None:
                fitted = {own: HashedNgrams.fit(own) for own in set(map(tuple, distinct))}
                embedders: list[Embedder] = [fitted[tuple(own)] for own in distinct]
            else:
                embedders = [self._encoder()] * len(distinct)
            x.memo[key] = _Source(key[0], tuple(embedders))
        return x.memo[key]

    def _notes(self, long: int) -> tuple[Note, ...]:
        note = Note(
            "long_texts",
            MINOR,
            f"The column {self.column!r} has {long:,} texts that are too long for the encoder to "
            "read at once. Each was read in pieces, whose embeddings were averaged. Raise "
            "max_length if the model allows.",
        )
        return (note,) if long else ()

    def fit(self, task: Task) -> Predictor:
        if layers := whole_number("fine_tune", self.fine_tune, 0):
            if self.model is None or not isinstance(encoder := self._encoder(), Transformer):
                raise UnreadableInputs("fine_tune needs a Hugging Face encoder. Pass it as model=.")
            return fine_tune(task, self._text_column, encoder, layers, self.max_steps)
        source = self._source(task.x)
        fit = fit_embeddings(task, source)
        long = (source.embedded(task.x, r)[1] for r in range(len(task.y)))
        return replace(fit, notes=tuple(map(self._notes, long)))
