"""Find the frozen parts of a user's module, and run them over the rows just once."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torch_brs._support import progress
from torch_brs._support.tensors import to_numpy
from torch_brs.data.inputs import Inputs
from torch_brs.learners.neural.wiring import Given, Wired, duplicate, is_frozen, recurrent_layers

#: A trunk whose outputs for one data set would take more bytes is run at every step instead.
MOST_BYTES = 2**30


def _is_fixed(layer: nn.Module) -> bool:
    """Whether it is frozen, or is one of torch's that has no weights and is not random."""
    name = type(layer).__name__
    plain = type(layer).__module__.startswith("torch.nn.") and not list(layer.children())
    random = "Dropout" in name or name.startswith(("RReLU", "Fractional"))
    return is_frozen(layer) or (plain and not random and not layer.state_dict())


def join_frozen_start(module: nn.Module) -> nn.Module:
    """Make one trunk of the fixed layers with which a ``Sequential`` begins."""
    if type(module) is not nn.Sequential:
        return module
    layers = list(module)
    count = next((k for k, layer in enumerate(layers) if not _is_fixed(layer)), len(layers))
    if not any(map(is_frozen, layers[:count])):
        return module
    return nn.Sequential(nn.Sequential(*layers[:count]), *layers[count:])


@contextmanager
def _watching(parts: dict[str, nn.Module], outputs: dict[str, list[Any]]) -> Iterator[None]:
    """Collect a copy of each part's outputs."""
    with ExitStack() as hooks:
        for name, part in parts.items():
            calls = outputs.setdefault(name, [])

            def keep(part: nn.Module, arguments: Any, output: Any, calls: Any = calls) -> None:
                calls.append(tree_map_only(Tensor, lambda each: each.detach().clone(), output))

            hooks.enter_context(part.register_forward_hook(keep))
        yield


def _hookable(wired: Wired) -> dict[str, nn.Module]:
    parts = dict(wired.named_modules())
    return {
        k: part for k, part in parts.items() if k and not isinstance(part, torch.jit.ScriptModule)
    }


def freeze_what_runs_without_gradients(wired: Wired, given: Given) -> None:
    """A part that the module calls under ``torch.no_grad()`` is frozen in all but name."""
    without: set[nn.Module] = set()
    with_gradients: set[nn.Module] = set()

    def note(part: nn.Module, arguments: Any) -> None:
        (with_gradients if torch.is_grad_enabled() else without).add(part)

    with ExitStack() as hooks:
        for part in _hookable(wired).values():
            hooks.enter_context(part.register_forward_pre_hook(note))
        for layer in recurrent_layers(wired.eval()):
            layer.train()
        eta = wired(given)
    wired.eval()
    for part in without - with_gradients:
        weights = [each for each in part.parameters() if each.requires_grad]
        if weights and eta.requires_grad:
            used = torch.autograd.grad(eta.sum(), weights, retain_graph=True, allow_unused=True)
            if all(gradient is None for gradient in used):
                part.requires_grad_(False)


def alike(first: Any, second: Any) -> bool:
    pairs = zip(tree_leaves(first), tree_leaves(second))
    return all(
        a is b or (a.shape == b.shape and torch.allclose(a.float(), b.float(), 1e-4, 1e-5))
        for a, b in pairs
    )


def _first_rows(values: Any, count: int) -> Any:
    return tree_map_only(Tensor, lambda each: each[:count].clone(), values)


def _has_rows(values: Any, count: int) -> bool:
    leaves = [leaf for leaf in tree_leaves(values) if leaf is not None]
    return all(isinstance(leaf, Tensor) and leaf.shape[:1] == (count,) for leaf in leaves)


def _outputs_of_frozen_parts(wired: Wired, given: Given) -> dict[str, list[Any]]:
    parts = {name: part for name, part in _hookable(wired).items() if is_frozen(part)}
    outputs: dict[str, list[Any]] = {}
    with _watching(parts, outputs):
        wired(_first_rows(given, len(given.features)))
    return outputs


def _disturbed(wired: Wired) -> Wired:
    """As it might be later in training."""
    later = duplicate(wired).train()
    for weights in later.parameters():
        if weights.requires_grad:
            weights.add_(0.1 * torch.randn_like(weights))
    return later


@torch.no_grad()
def find_trunks(wired: Wired, given: Given, rows: int) -> list[str]:
    """The outermost frozen parts whose output for a row depends on that row's inputs alone.

    That is tried on the ``given`` rows: with other weights, features and fellow rows, and in
    training mode, a trunk must give what it gave before. The rows stay as many, because a GPU
    chooses its algorithm by their number, and in TF32 two algorithms differ by a thousandth.
    """
    count = len(given.features)
    places = torch.arange(count, device=given.features.device)
    others = given._replace(features=given.features + 1).take(places % (count - 2))
    usual = _outputs_of_frozen_parts(wired.eval(), given)
    later = _outputs_of_frozen_parts(_disturbed(wired), others) if usual else {}
    fewer = _outputs_of_frozen_parts(wired, given.take(places[:2])) if usual else {}
    names: list[str] = []
    for name, calls in usual.items():
        leaves = [leaf for leaf in tree_leaves(calls) if leaf is not None]
        by_row = _has_rows(calls, count) and _has_rows(fewer[name], 2)
        inner = any(name.startswith(f"{outer}.") for outer in names)
        lookup = isinstance(wired.get_submodule(name), nn.Embedding)
        if len(calls) != 1 or len(later[name]) != 1 or inner or lookup or not by_row:
            continue
        small = sum(leaf.nbytes for leaf in leaves) / count * rows <= MOST_BYTES
        if small and alike(_first_rows(calls, count - 2), _first_rows(later[name], count - 2)):
            names.append(name)
    return names if names and _replays(wired, names, given, usual) else []


def _replays(wired: Wired, names: list[str], given: Given, outputs: dict[str, list[Any]]) -> bool:
    """Whether the outputs are all that the module takes from its trunks, unlike with hooks."""
    expected = wired(_first_rows(given, len(given.features)))
    wired(_first_rows(given, 2))
    before, wired.trunk_names = wired.trunk_names, names
    try:
        encoded = _first_rows(tuple(outputs[name][0] for name in names), len(expected))
        return alike(expected, wired(given._replace(encoded=encoded)))
    except Exception:  # it ran a moment ago, so it is the replay that it cannot bear
        return False
    finally:
        wired.trunk_names = before


@torch.no_grad()
def run_trunks(wired: Wired, given: Given) -> tuple[Any, ...]:
    outputs: dict[str, list[Any]] = {}
    if wired.trunk_names:
        with _watching(dict(zip(wired.trunk_names, wired.trunks)), outputs):
            wired.eval()(_first_rows(given, len(given.features)))
    return tuple(calls[0] for calls in outputs.values())


def fingerprint(wired: Wired, given: Given) -> str:
    """Of the trunks, and of what is done to the inputs before them."""
    digest = hashlib.sha256(repr(wired.trunks).encode())
    states = [list(trunk.state_dict().values()) for trunk in wired.trunks]
    for leaf in tree_leaves([states, run_trunks(wired, given)]):
        if isinstance(leaf, Tensor):
            digest.update(to_numpy(leaf.float()).tobytes())
    return digest.hexdigest()


def encode_once(wired: Wired, features: Tensor, inputs: Inputs, size: int) -> Any:
    """The trunks' outputs for all rows, in blocks of ``size``."""
    key = wired.trunk_key
    if key not in inputs.encoded:
        blocks = []
        for start in range(0, len(inputs), size):
            progress.heed_stop()
            rows = np.arange(start, min(start + size, len(inputs)))
            given = Given(features[start : start + size], inputs.read(rows, features.device))
            blocks.append(run_trunks(wired, given))
        joined = tree_map(lambda *parts: None if parts[0] is None else torch.cat(parts), *blocks)
        inputs.encoded[key] = joined
    return inputs.encoded[key]
