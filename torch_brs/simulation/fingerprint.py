"""Settings as plain JSON, so that a resumed study can be compared with the stored one."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.tensors import to_numpy
from torch_brs.simulation.differences import Options

_PLAIN = (str, int, float, tuple)
MAX_DEPTH = 12


def _left_at_default(estimator: Any, described: dict[str, Any]) -> frozenset[str]:
    parameters = inspect.signature(type(estimator).__init__).parameters
    return frozenset(
        name
        for name, value in described.items()
        if name in parameters and value == describe(parameters[name].default)
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _function(function: Any, depth: int) -> dict[str, Any]:
    """Its name, its text, and the values and helper functions that it refers to.

    Mutable globals such as lists are not followed: they are usually counters and caches.
    """
    try:
        source = _digest(inspect.getsource(function).encode())
    except (OSError, TypeError):
        constants = [c for c in function.__code__.co_consts if not inspect.iscode(c)]
        source = _digest(function.__code__.co_code + repr(constants).encode())
    scope = inspect.getclosurevars(function)
    uses = {
        name: describe(value, depth + 4)
        for name, value in (dict(scope.globals) | dict(scope.nonlocals)).items()
        if isinstance(value, (*_PLAIN, np.ndarray, pd.DataFrame, torch.Tensor))
        or (inspect.isfunction(value) and value.__module__ == function.__module__)
    }
    defaults = describe([function.__defaults__, function.__kwdefaults__], depth)
    return {"function": function.__qualname__, "source": source, "defaults": defaults, "uses": uses}


def describe(value: Any, depth: int = 0) -> Any:
    depth += 1
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if depth > MAX_DEPTH or isinstance(value, type):
        return getattr(value, "__qualname__", type(value).__qualname__)
    if isinstance(value, Mapping):
        return {str(key): describe(each, depth) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each, depth) for each in value]
    if isinstance(value, np.ndarray | torch.Tensor | pd.DataFrame | pd.Series):
        array = to_numpy(value)
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        return f"array {array.shape} {_digest(content)}"
    if isinstance(value, partial):
        parts = {"of": value.func, "arguments": value.args, **value.keywords}
        return describe(parts, depth)
    if inspect.isfunction(value):
        return _function(value, depth)
    if inspect.ismethod(value):
        return describe([value.__func__, value.__self__], depth)
    if isinstance(value, torch.nn.Module):
        return {"module": repr(value), "state": describe(value.state_dict(), depth)}
    if hasattr(value, "get_params"):
        contents = value.get_params(deep=False)
    elif dataclasses.is_dataclass(value):
        contents = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        contents = {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}
    options = Options({"class": getattr(value, "__name__", type(value).__name__)})
    options.update(describe(contents, depth))
    if hasattr(value, "get_params"):
        options.defaults = _left_at_default(value, options)
        options.former_defaults = getattr(value, "_former_defaults", {})
    return options
