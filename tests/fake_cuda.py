"""Fake CUDA tensors on a build of torch without CUDA."""

from dataclasses import fields, is_dataclass, replace

import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("cuda", 0)
#: Python's bindings for these select the device before dispatching, which a CPU build cannot do.
GUARDED = {"__getitem__", "__setitem__", "contiguous", "__invert__"}


class FakeCuda(TorchFunctionMode):
    """Runs the guarded calls on meta tensors, with the checks that fake tensors make elsewhere."""

    def __init__(self):
        super().__init__()
        self.mode = FakeTensorMode()

    def move(self, value):
        if isinstance(value, torch.Tensor):
            return FakeTensor(self.mode, value.to("meta"), GPU)
        if is_dataclass(value):
            return replace(
                value, **{f.name: self.move(getattr(value, f.name)) for f in fields(value)}
            )
        if isinstance(value, list | tuple):
            parts = [self.move(each) for each in value]
            return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
        return value

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") not in GUARDED:
            return function(*args, **kwargs or {})
        assert all(t.device == GPU for t in tree_leaves(args) if torch.is_tensor(t))
        assert all(t.dtype != torch.bool for t in tree_leaves(args[1:2]) if torch.is_tensor(t))

        def meta(t):
            if not torch.is_tensor(t):
                return t
            return torch.empty_strided(t.shape, t.stride(), dtype=t.dtype, device="meta")

        with _disable_current_modes():
            return self.move(function(*tree_map(meta, args)))
