"""Settings as plain JSON, so that a resumed study can be compared with the stored one."""

from __future__ import annotations

import dataclasses
import dis
import hashlib
import inspect
import re
from argparse import Namespace
from collections.abc import Mapping
from functools import partial
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_brs._support.tensors import to_numpy
from torch_brs.simulation.differences import Function, Options

_PLAIN = (str, int, float, tuple)
_CONTAINERS = (dict, list, pd.Series, SimpleNamespace, Namespace)
#: What follows a container's name where it is changed: a method that does so, or an assignment.
_WRITING = (
    r"(\[[^\n]*?\]|\.\w+)*"
    r"(\.(append|extend|insert|add|update|setdefault|pop|remove|clear)\(|\s*[-+*/|]?=(?!=))"
)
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


def _instructions(code: CodeType) -> str:
    """What a function does, without its comments and layout. Python's releases differ in it."""
    steps = []
    for step in dis.get_instructions(code):
        value = step.argval
        if step.opname in ("NOP", "EXTENDED_ARG"):
            continue
        if inspect.iscode(value):
            value = _instructions(value)
        steps.append((step.opname, sorted(map(repr, value)) if type(value) is frozenset else value))
    return _digest(repr([code.co_varnames[: code.co_argcount], steps]).encode())


def _briefly(description: Any) -> Any:
    text = repr(description)
    return description if len(text) < 1000 else _digest(text.encode())


def _global_names(code: CodeType) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_global_names(each) for each in code.co_consts if inspect.iscode(each)))


def _is_followed(value: Any, function: Any) -> bool:
    is_helper = inspect.isfunction(value) and value.__module__ == function.__module__
    return is_helper or isinstance(value, (*_PLAIN, np.ndarray, pd.DataFrame, torch.Tensor))


def _is_setting(name: str, value: Any, text: str) -> bool:
    """Whether it is a container that the function only reads, unlike a counter or a cache."""
    is_record = dataclasses.is_dataclass(value) and not isinstance(value, type)
    if not (is_record or isinstance(value, _CONTAINERS)):
        return False
    return not re.search(rf"\b{re.escape(name)}{_WRITING}", text)


def _function(function: Any, depth: int) -> dict[str, Any]:
    """Its name, its text, and the values and helper functions that it refers to."""
    try:
        text = inspect.getsource(function)
        source = _digest(text.encode())
    except (OSError, TypeError):
        text = ""
        constants = [c for c in function.__code__.co_consts if not inspect.iscode(c)]
        source = _digest(function.__code__.co_code + repr(constants).encode())
    scope = inspect.getclosurevars(function)
    names = dict(scope.globals) | dict(scope.nonlocals)
    uses = {name: value for name, value in names.items() if _is_followed(value, function)}
    # Unlike ``getclosurevars``, this looks into comprehensions and inner functions too.
    inner = _global_names(function.__code__) & function.__globals__.keys()
    names |= {name: function.__globals__[name] for name in inner}
    reads = {
        name: value
        for name, value in sorted(names.items())
        if name not in uses and (_is_followed(value, function) or _is_setting(name, value, text))
    }
    return Function(
        function=function.__qualname__,
        source=source,
        defaults=describe([function.__defaults__, function.__kwdefaults__], depth),
        uses={name: describe(value, depth + 4) for name, value in uses.items()},
        reads={name: _briefly(describe(value, depth + 4)) for name, value in reads.items()},
        instructions=_instructions(function.__code__),
    )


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
