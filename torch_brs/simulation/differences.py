"""Compare the settings of a resumed study with the stored ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any


class Options(dict[str, Any]):
    """An estimator's description, which knows the options that were left at their defaults."""

    defaults: frozenset[str] = frozenset()


def differences(stored: Any, wanted: Any, path: str = "") -> Iterator[str]:
    """Where two descriptions differ. An option that is newer than ``stored`` may be at default."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        newer = wanted.defaults - stored.keys() if isinstance(wanted, Options) else ()
        for key in {**stored, **wanted}:
            if key not in newer:
                place = f"{path}.{key}".lstrip(".")
                yield from differences(stored.get(key), wanted.get(key), place)
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        for index, pair in enumerate(zip(stored, wanted)):
            yield from differences(*pair, f"{path}[{index}]")
    elif stored != wanted:
        there, here = ("absent" if value is None else repr(value) for value in (stored, wanted))
        yield f"{path} is {there} there and {here} here"
