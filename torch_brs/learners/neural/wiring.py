"""A user's module, connected to what it reads and to what it must predict."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_brs.learners.regression import loss

Module = TypeVar("Module", bound=nn.Module)


class Given(NamedTuple):
    """Some rows, as a module gets them. Each tensor leads with the rows."""

    features: Tensor  #: for a pooled outcome, they end in indicators of the arms
    inputs: Any  #: () if they are not read
    encoded: tuple[Any, ...] = ()  #: what each frozen trunk makes of these rows, if that is known

    def take(self, rows: Tensor) -> Given:
        return tree_map_only(Tensor, lambda each: each[rows], self)


def build(source: Any, features: int, reads: str) -> nn.Module:
    """The user's module, or the one that their function makes. It may share parts with theirs."""
    if isinstance(source, nn.Module):
        return source
    ways: list[tuple[int, ...]] = [(), (features,)] if reads == "inputs" else [(features,), ()]
    try:
        inspect.signature(source).bind(*ways[0])
    except TypeError:
        ways.pop(0)
    module = source(*ways[0])
    if not isinstance(module, nn.Module):
        raise ValueError(f"its function must return an nn.Module, not {type(module).__name__}")
    return module


def deep_copy(module: Module, sharing: Iterable[Tensor] = ()) -> Module:
    """Also of a module that keeps computed tensors, as weight normalisation does."""
    kept = (each for part in module.modules() for each in vars(part).values())
    computed = [each for each in kept if isinstance(each, Tensor) and each.grad_fn is not None]
    done = {id(each): each.detach().clone() for each in computed}
    module = copy.deepcopy(module, done | {id(each): each for each in sharing})
    for weights in module.parameters():
        if weights.grad_fn is not None:  # TorchScript's copies stay tied to the original
            weights.detach_().requires_grad_()
    return module


def private_copy(module: nn.Module, device: torch.device) -> nn.Module:
    module = deep_copy(module).to(device, torch.float32)
    for tensor in (*module.parameters(), *module.buffers()):
        if not nn.parameter.is_lazy(tensor) and not tensor.is_contiguous():
            tensor.data = tensor.data.contiguous()
    return module


def _returning(output: Any) -> Callable[..., Any]:
    return lambda *arguments, **options: output


@contextmanager
def _replaying(trunks: Sequence[nn.Module], outputs: Sequence[Any]) -> Iterator[None]:
    """Within, each trunk does no work, and returns its output."""
    own = [vars(trunk).get("forward") for trunk in trunks]
    try:
        for trunk, output in zip(trunks, outputs):
            vars(trunk)["forward"] = _returning(output)
        yield
    finally:
        for trunk, forward in zip(trunks, own):
            vars(trunk).pop("forward", None)
            vars(trunk).update({} if forward is None else {"forward": forward})


def is_frozen(module: nn.Module) -> bool:
    flags = [parameter.requires_grad for parameter in module.parameters()]
    return bool(flags) and not any(flags)


def recurrent_layers(module: nn.Module) -> list[nn.RNNBase]:
    """cuDNN passes a gradient back through these only in training mode, even if they are frozen."""
    return [part for part in module.modules() if isinstance(part, nn.RNNBase)]


def frozen_tensors(module: nn.Module) -> list[Tensor]:
    buffers = [each for part in filter(is_frozen, module.modules()) for each in part.buffers()]
    return buffers + [each for each in module.parameters() if not each.requires_grad]


def duplicate(module: Module) -> Module:
    """A copy that shares only what is frozen."""
    return deep_copy(module, frozen_tensors(module))


class Wired(nn.Module):
    """Maps ``Given`` rows to η, (row,).

    A pooled module that reads only inputs is not told the arm. It may return a column for each
    arm, and in any case gets a learned shift for each.
    """

    def __init__(
        self, module: nn.Module, reads: str, arms: int, indicators: int, arm: int, mixed: bool
    ) -> None:
        """``arms`` is how many columns it may return. A propensity is of ``arm`` against arm 0."""
        super().__init__()
        self.module = module
        self.reads = reads
        self.arms = arms
        self.indicators = indicators
        self.arm = arm
        self.mixed = mixed
        self.shift = nn.Parameter(torch.zeros(indicators)) if indicators else None
        self.trunk_names: list[str] = []
        self.trunk_key = ""  # under which their outputs are kept

    @property
    def trunks(self) -> list[nn.Module]:
        return [self.get_submodule(name) for name in self.trunk_names]

    @property
    def needs_inputs(self) -> bool:
        """In training, once its trunks' outputs are known."""
        chained = type(self.module) is nn.Sequential and "module.0" in self.trunk_names
        return self.reads != "features" and not chained

    def train(self, mode: bool = True) -> Wired:
        """A frozen part keeps its batch statistics, and drops nothing out."""
        super().train(mode)
        for part in filter(is_frozen, self.module.modules()):
            part.eval()
        for layer in filter(is_frozen, recurrent_layers(self.module)):
            layer.dropout = 0.0
            layer.train(mode)
        return self

    def _output(self, given: Given) -> Any:
        arguments = {"features": given[:1], "inputs": given[1:2], "both": given[:2]}[self.reads]
        with _replaying(self.trunks if given.encoded else (), given.encoded):
            if not self.mixed:
                return self.module(*arguments)
            with torch.autocast(given.features.device.type, torch.bfloat16):
                return self.module(*arguments)

    def _columns(self, output: Any, rows: int) -> Tensor:
        if isinstance(output, Tensor) and output.numel() == rows:
            return output.float().reshape(rows, 1)
        if isinstance(output, Tensor) and output.shape == (rows, self.arms):
            return output.float()
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
        by_arm = f", or {(rows, self.arms)} with a column for each arm" * (self.arms > 1)
        raise ValueError(
            f"for {rows} rows the module must return a tensor of shape ({rows},) or ({rows}, 1)"
            f"{by_arm}, but it returned {found}; change its last layer"
        )

    def forward(self, given: Given) -> Tensor:
        columns = self._columns(self._output(given), len(given.features))
        if self.shift is None:
            return columns[:, 0] if columns.shape[1] == 1 else columns[:, self.arm] - columns[:, 0]
        in_arm = given.features[:, -self.indicators :]
        differences = columns[:, 1:] - columns[:, :1] if columns.shape[1] > 1 else 0
        return columns[:, 0] + (in_arm * (self.shift + differences)).sum(1)


def row_loss(own: Any, family: str, device: torch.device) -> Callable[[Tensor, Tensor], Tensor]:
    """The family's loss, or the user's, as a function of two flat tensors that keeps their rows."""
    if own is None:
        return lambda eta, y: loss(eta, y, family)
    if isinstance(own, nn.Module):
        own = copy.deepcopy(own).to(device)
        if hasattr(own, "reduction"):
            vars(own)["reduction"] = "none"
    options = {}
    if inspect.isfunction(own) and "reduction" in inspect.signature(own).parameters:
        options["reduction"] = "none"

    def by_row(eta: Tensor, y: Tensor) -> Tensor:
        losses = own(eta, y, **options)
        if losses.numel() != len(y):  # it averages, so it is given each row alone
            losses = torch.vmap(own)(eta.unsqueeze(1), y.unsqueeze(1))
        return losses.reshape(-1)

    return by_row
