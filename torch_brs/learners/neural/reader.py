"""A minibatch as a user's module gets it: features, inputs and its trunks' outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from torch_brs.learners.neural.minibatches import Minibatch
from torch_brs.learners.neural.wiring import Given
from torch_brs.learners.protocol import Task


class Reader:
    """Fetches the rows of a minibatch, for all its copies."""

    def __init__(self, task: Task, needs_inputs: bool, encoded: Sequence[Any]) -> None:
        self.features = task.x.values.float()
        self.inputs = task.x.inputs if needs_inputs else None
        self.encoded = encoded  #: by replicate

    def _of_one_replicate(self, replicate: int, rows: np.ndarray) -> tuple[Any, Any]:
        device = self.features.device
        inputs = () if self.inputs is None else self.inputs[replicate].read(rows, device)
        if not self.encoded:
            return inputs, ()
        index = torch.as_tensor(rows, device=device)
        return inputs, tree_map_only(Tensor, lambda each: each[index], self.encoded[replicate])

    def __call__(self, rows: Minibatch) -> Given:
        """Each tensor is (copy, row, …)."""
        features = rows.of(self.features)
        if self.inputs is None and not self.encoded:
            return Given(features, ())
        replicate, places = np.divmod(rows.places.ravel(), self.features.shape[1])
        parts = [self._of_one_replicate(r, places[replicate == r]) for r in np.unique(replicate)]

        def join(*leaves: Tensor | None) -> Tensor | None:
            tensors = [leaf for leaf in leaves if leaf is not None]
            if not tensors:
                return None
            joined = torch.cat(tensors) if len(tensors) > 1 else tensors[0]
            return joined.unflatten(0, rows.places.shape)

        return Given(features, *tree_map(join, *parts))
