"""Name a device, and move fitted state from one to another."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

CPU = torch.device("cpu")


def device_fault(device: Any) -> str | None:
    """Why the device cannot do float64 linear algebra, if it cannot."""
    try:
        matrix = torch.eye(2, dtype=torch.float64, device=torch.device(device))
        torch.linalg.cholesky(matrix @ matrix).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return f"{str(error).strip() or type(error).__name__}".splitlines()[0][:200]
    return None


def usable_device(device: Any) -> torch.device:
    if fault := device_fault(device):
        raise ValueError(
            f"The device {device!r} is absent or unusable ({fault}). Use 'cpu' or 'auto'."
        )
    return torch.device(device)


class OnHost:
    """A base for what keeps its tensors on the CPU, wherever the rest is moved."""


def _rebuilt(state: Any, counterpart: Callable[[Any], Any]) -> Any:
    """A copy of any object, with the ``counterpart`` of each tensor and device in it.

    Pickling is the one way to walk through any object. Tensors and large data go around it.
    """
    aside: dict[int, Any] = {}
    originals = []  # held, so that no later object gets the same id

    class Packer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            kinds = Tensor, torch.device, OnHost, np.ndarray, pd.DataFrame, pd.Series, type
            if not isinstance(value, kinds):
                return None
            if id(value) not in aside:
                originals.append(value)
                aside[id(value)] = counterpart(value)
            return id(value)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return aside[key]

    buffer = io.BytesIO()
    Packer(buffer).dump(state)
    return Unpacker(io.BytesIO(buffer.getvalue())).load()


def moved(state: Any, device: torch.device) -> Any:
    """A copy with every tensor on ``device``, also those inside users' own predictors."""

    def counterpart(value: Any) -> Any:
        if isinstance(value, nn.Parameter):
            return nn.Parameter(value.detach().to(device), value.requires_grad)
        if isinstance(value, Tensor):
            return value.detach().to(device)
        return device if isinstance(value, torch.device) else value

    return _rebuilt(state, counterpart)


def copied(state: Any) -> Any:
    """A copy that shares no tensor with it."""
    return _rebuilt(state, lambda each: each.detach().clone() if torch.is_tensor(each) else each)


def in_float64(state: Any) -> Any:
    def counterpart(value: Any) -> Any:
        return value.double() if torch.is_tensor(value) and value.is_floating_point() else value

    return _rebuilt(state, counterpart)


def tensors_in(state: Any) -> list[Tensor]:
    tensors = []

    def collect(value: Any) -> Any:
        if torch.is_tensor(value):
            tensors.append(value)
        return value

    _rebuilt(state, collect)
    return tensors


class Movable:
    """For an estimator that keeps its fitted state in private attributes, on ``_fitted_on``."""

    device: Any
    _fitted_on = CPU

    def to(self, device: Any) -> Self:
        """Move the fitted state to ``device``, where it will then predict, and fit anew.

        A pickle needs no such step: it always holds the state for a CPU.
        """
        target = usable_device(device)
        private = {name: value for name, value in vars(self).items() if name.startswith("_")}
        if "_fitted_on" in private and target != self._fitted_on:
            vars(self).update(moved(private, target))
        self.device = device
        return self

    def __getstate__(self) -> Any:
        state = super().__getstate__()
        return state if self._fitted_on == CPU else moved(state, CPU)
