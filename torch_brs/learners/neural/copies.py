"""Copies of a user's module in training: stacked by ``torch.func``, or one at a time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only, tree_unflatten

from torch_brs.learners.neural.minibatches import Minibatch
from torch_brs.learners.neural.optimizers import Optimizer, OwnOptimizer, Trainable
from torch_brs.learners.neural.training import Networks
from torch_brs.learners.neural.wiring import Given, Wired, duplicate, frozen_tensors
from torch_brs.learners.protocol import Task

RowLoss = Callable[[Tensor, Tensor], Tensor]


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


def own_state(wired: Wired) -> dict[str, Tensor]:
    """The weights and buffers that training may change."""
    frozen = set(map(id, frozen_tensors(wired)))
    named = (*wired.named_parameters(), *wired.named_buffers())
    return {name: tensor for name, tensor in named if id(tensor) not in frozen}


def _trainables(state: dict[str, Tensor], own_dimensions: int) -> list[Trainable]:
    """Biases and the gains of normalisation are vectors, and do not decay."""
    weights = [each for each in state.values() if each.requires_grad]
    return [Trainable(each, decay=float(each.dim() - own_dimensions > 1)) for each in weights]


class Single(Networks):
    """One module, called as its author would call it."""

    keeps_best = True

    def __init__(self, wired: Wired, read: Reader, loss: RowLoss, own_optimizer: Any) -> None:
        self.wired = wired
        self.read = read
        self.loss = loss
        self.own_optimizer = own_optimizer
        state = own_state(wired)
        self.trainables = _trainables(state, 0)
        self.buffer_names = [name for name, each in state.items() if not each.requires_grad]
        for part in wired.train().modules():
            if isinstance(part, nn.RNNBase):
                part.flatten_parameters()  # as cuDNN wants them, and copying has undone

    @property
    def buffers(self) -> list[Tensor]:
        """Looked up anew, as a module may replace a buffer rather than change it."""
        return [self.wired.get_buffer(name) for name in self.buffer_names]

    def losses(self, rows: Minibatch, training: bool) -> Tensor:
        if self.wired.training != training:
            self.wired.train(training)
        given = tree_map_only(Tensor, lambda each: each[0], self.read(rows))
        return self.loss(self.wired(given), rows.y[0]).view(1, 1, -1)

    def optimizer(self, networks: int, rate: float) -> Optimizer:
        if self.own_optimizer is None:
            return super().optimizer(networks, rate)
        return OwnOptimizer(self.own_optimizer, self.trainables, rate)

    def trained(self) -> Wired:
        self.wired.zero_grad()
        return self.wired.eval()


def _call_stacked(template: Wired, state: dict[str, Tensor], given: Given) -> Tensor:
    """From weights and rows that both lead with the networks, to η (network, row)."""
    leaves, layout = tree_flatten(given)

    def call(own: dict[str, Tensor], *parts: Any) -> Tensor:
        return functional_call(template, own, (tree_unflatten(parts, layout),))

    dimensions = (0, *(None if leaf is None else 0 for leaf in leaves))
    return torch.vmap(call, dimensions, randomness="different")(state, *leaves)


def _stack_state(modules: Sequence[Wired], repeats: int) -> dict[str, Tensor]:
    states = [own_state(module) for module in modules for _ in range(repeats)]
    return {
        name: torch.stack([s[name].detach() for s in states]).requires_grad_(first.requires_grad)
        for name, first in states[0].items()
    }


class Stacked(Networks):
    """Several modules of one architecture, which one call runs."""

    keeps_best = True

    def __init__(
        self, modules: Sequence[Wired], candidates: int, read: Reader, loss: RowLoss
    ) -> None:
        self.template = modules[0].train()
        self.candidates = candidates
        self.read = read
        self.loss = loss
        self.state = _stack_state(modules, candidates)
        self.trainables = _trainables(self.state, 1)

    @property
    def buffers(self) -> list[Tensor]:
        return [each for each in self.state.values() if not each.requires_grad]

    def _for_each_candidate(self, values: Tensor) -> Tensor:
        return values if self.candidates == 1 else values.repeat_interleave(self.candidates, 0)

    def losses(self, rows: Minibatch, training: bool) -> Tensor:
        if self.template.training != training:
            self.template.train(training)
        given = tree_map_only(Tensor, self._for_each_candidate, self.read(rows))
        eta = _call_stacked(self.template, self.state, given)
        y = self._for_each_candidate(rows.y)
        return self.loss(eta.flatten(), y.flatten()).view(len(rows.y), self.candidates, -1)

    def _unstacked(self, network: int) -> Wired:
        module = duplicate(self.template)
        for name, tensor in own_state(module).items():
            tensor.detach().copy_(self.state[name][network].detach())
        return module.eval()

    def trained(self) -> list[list[Wired]]:
        """By copy and candidate."""
        starts = range(0, len(self.trainables[0].values), self.candidates)
        return [[self._unstacked(at + k) for k in range(self.candidates)] for at in starts]


def working_bytes(template: Wired, given: Given, batch_size: int) -> float:
    """About what one copy holds during a step, judged by the ``given`` rows."""
    weights = own_state(template)
    module = duplicate(template).train()
    places = {each.data_ptr() for each in module.parameters()}
    saved = [leaf.nbytes for leaf in tree_leaves(given) if leaf is not None]

    def count(tensor: Tensor) -> Tensor:
        saved.append(0 if tensor.data_ptr() in places else tensor.nbytes)
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        module(tree_map_only(Tensor, torch.clone, given))
    return sum(saved) * batch_size / len(given.features) + 4 * sum(
        w.nbytes for w in weights.values()
    )


def _changed_by(step: Callable[[], Any], state: Callable[[], dict[str, Tensor]]) -> set[str]:
    before = {name: tensor.detach().clone() for name, tensor in state().items()}
    step()
    return {name for name, tensor in state().items() if not torch.equal(tensor, before[name])}


def can_be_stacked(template: Wired, given: Given) -> bool:
    """Whether a stack of two needs no slow path, and predicts and keeps its buffers as one does."""
    module = duplicate(template)
    state = _stack_state([module], 2)

    def alone() -> Tensor:
        return module(tree_map_only(Tensor, torch.clone, given))

    def stacked() -> Tensor:
        twice = tree_map_only(Tensor, lambda each: torch.stack([each, each]), given)
        return _call_stacked(module, state, twice)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*(performance drop|batching rule)")
            module.eval()
            with torch.no_grad():
                alike = torch.allclose(stacked()[1], alone(), 0.02, 0.02)
            module.train()
            changed = _changed_by(lambda: stacked().sum().backward(), lambda: state)
            duplicate(module)  # which fails if the call has left a stacked tensor in it
            return alike and changed == _changed_by(alone, lambda: own_state(module))
    except Exception:  # it has run alone, so it is the stacking that it cannot bear
        return False
