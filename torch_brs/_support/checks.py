"""Checks of settings, and the package's warning class."""

from __future__ import annotations

import importlib
import inspect
import sys
import warnings
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral
from types import ModuleType
from typing import Any


class BRSWarning(UserWarning):
    """Something was changed, left out or looks unreliable. The message says what to do."""


def warn_of(notes: Iterable[str]) -> None:
    """Warn of each note, on behalf of the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("torch_brs.", "contextlib")):
        frame = frame.f_back
        level = level + 1
    for note in notes:
        warnings.warn(str(note), BRSWarning, stacklevel=level)


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    valid = isinstance(value, Integral) and not isinstance(value, bool)
    if not valid or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}; got {value!r}.")
    return int(value)


def suggestion(word: Any, choices: Collection[Any]) -> str:
    """A sentence that names the nearest choice, or nothing."""
    folded = {str(choice).casefold(): choice for choice in choices}
    close = get_close_matches(str(word).casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listing(items: Collection[Any], most: int = 12) -> str:
    shown = ", ".join(repr(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(value, choices)
        raise ValueError(f"{name} must be one of {listing(choices, 20)}; got {value!r}.{hint}")
    return value


def is_tensor(value: Any) -> bool:
    """Without importing torch, which takes seconds. Whoever has a tensor has imported it."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that belongs to an extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"This needs {module.split('.')[0]}, which could not be imported ({error}). "
            f"Install torch-brs with its '{extra}' extra: pip install \".[{extra}]\" in a clone."
        ) from None
