"""A GPU that has values, on a machine without one.

Fake CUDA tensors stop at the first shape that depends on the data. These are CPU tensors with a
mark. They say that they are on "cuda", refuse NumPy and unmarked tensors as a GPU's do, and count
each time that the host would have to wait for them, and what it sends them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

GPU = torch.device("cuda")
#: Calls that read a value back, whether to return it, to size their result or to check an error.
WAITING = {
    *("item", "tolist", "cpu", "equal", "__bool__", "__int__", "__float__", "__index__"),
    *("nonzero", "unique", "bincount", "masked_select"),
    *("linalg_cholesky", "linalg_eigh", "linalg_solve", "linalg_inv", "cholesky_inverse"),
}
#: Calls that can copy values from the host, and the place of those among their arguments.
UPLOADING = {"to": 0, "as_tensor": 0, "tensor": 0, "new_tensor": 1, "copy_": 1}


def on_gpu(tensor: torch.Tensor) -> bool:
    return vars(tensor).get("marked", False)


def _names_a_device(value: Any) -> bool:
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("cpu", "cuda"))


def _leaves(values: Iterable[Any]) -> list[Any]:
    return [leaf for v in values for leaf in (v if isinstance(v, tuple | list) else [v])]


def _on_cpu(value: Any) -> Any:
    return "cpu" if _names_a_device(value) else value


class MockGpu(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.waits: Counter[str] = Counter()
        self.calls = 0
        self.uploads: list[int] = []  #: the bytes of each

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = function.__name__
        if name == "__get__" and function.__self__.__name__ in ("shape", "dtype", "ndim"):
            return function(*args)
        leaves = _leaves([*args, *kwargs.values()])
        tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
        there = any(map(on_gpu, tensors))
        if function is torch.device:
            return function(*args, **kwargs)
        if name == "__get__" and function.__self__.__name__ == "device" and there:
            return GPU
        if there and name in ("numpy", "__array__"):
            raise TypeError("can't convert a cuda tensor to numpy")
        named = [torch.device(each) for each in leaves if _names_a_device(each)]
        if named or name in ("to", "cpu"):
            stays = name != "cpu" and on_gpu(tensors[-1]) if not named else False
            goes = stays or any(each.type == "cuda" for each in named)
        else:
            goes = there
            if there and not all(on_gpu(each) or not each.dim() for each in tensors):
                raise RuntimeError(f"{name} got tensors on two devices")
        masks = name in ("__getitem__", "__setitem__") and any(
            each.dtype == torch.bool for each in _leaves(args[1:2]) if torch.is_tensor(each)
        )
        self.calls += there and name != "__get__"
        self.waits[name] += there and (name in WAITING or masks or not goes)
        result = function(*map(_on_cpu, args), **{k: _on_cpu(v) for k, v in kwargs.items()})
        if goes and name in UPLOADING:
            source = args[UPLOADING[name]]
            if not torch.is_tensor(source):
                self.uploads.append(result.nbytes)
            elif not on_gpu(source):
                self.uploads.append(source.nbytes)
        if any(result is each and on_gpu(each) != goes for each in tensors):
            result = result.clone()
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, torch.Tensor):
                vars(each)["marked"] = goes
        return result
