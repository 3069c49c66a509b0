"""What a few rows show about a user's module: its size, and whether it can be stacked."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_brs.learners.neural.stacking import call_stacked, own_state, stack_state
from torch_brs.learners.neural.wiring import Given, Wired, duplicate


@torch.no_grad()
def check_rows_are_apart(template: Wired, given: Given) -> None:
    """A layer that takes the rows for a sequence gives the right shape, and learns little."""
    module = duplicate(template).eval()
    module.mixed = False
    rows = torch.arange(len(given.features), device=given.features.device)
    trials = rows, rows, rows.clamp_min(3)  # as many rows in each, so that TF32 rounds them alike
    among_all, again, among_others = (module(given.take(each)) for each in trials)
    is_steady = torch.allclose(among_all, again, atol=1e-5)
    if is_steady and (among_all - among_others)[3:].abs().max() > 1e-3 + 0.01 * among_all.std():
        raise ValueError(
            "its prediction for a row depends on the other rows of the minibatch; give recurrent "
            "and attention layers batch_first=True, and normalisation running statistics"
        )


def working_bytes(template: Wired, given: Given, batch_size: int) -> float:
    """About what one copy holds during a step, judged by the ``given`` rows."""
    module = duplicate(template).train()
    places = {each.data_ptr() for each in module.parameters()}
    saved = [leaf.nbytes for leaf in tree_leaves(given) if leaf is not None]

    def count(tensor: Tensor) -> Tensor:
        saved.append(0 if tensor.data_ptr() in places else tensor.nbytes)
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        module(tree_map_only(Tensor, torch.clone, given))
    activations = sum(saved) * batch_size / len(given.features)
    return activations + 4 * sum(each.nbytes for each in own_state(template).values())


def _changed_by(step: Callable[[], Any], state: Callable[[], dict[str, Tensor]]) -> set[str]:
    before = {name: tensor.detach().clone() for name, tensor in state().items()}
    step()
    return {name for name, tensor in state().items() if not torch.equal(tensor, before[name])}


def can_be_stacked(template: Wired, given: Given) -> bool:
    """Whether a stack of two needs no slow path, and predicts and keeps its buffers as one does."""
    module = duplicate(template)
    state = stack_state([module], 2)

    def alone() -> Tensor:
        return module(tree_map_only(Tensor, torch.clone, given))

    def stacked() -> Tensor:
        twice = tree_map_only(Tensor, lambda each: torch.stack([each, each]), given)
        return call_stacked(module, state, twice)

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
