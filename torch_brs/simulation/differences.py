"""Compare the settings of a resumed study with the stored ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any


class Options(dict[str, Any]):
    """An estimator's description, which knows the options that were left at their defaults."""

    defaults: frozenset[str] = frozenset()
    former_defaults: Mapping[str, Any] = MappingProxyType({})

    def alike_in_both(self, stored: Mapping[str, Any]) -> set[str]:
        """Those that ``stored`` lacks because they are newer, or has at an earlier default."""
        former = self.former_defaults
        return {
            name
            for name in self.defaults
            if name not in stored or (name in former and stored[name] == former[name])
        }


class Function(dict[str, Any]):
    """A function's description. Its text may differ, as by a comment, if its instructions agree."""

    def alike_in_both(self, stored: Mapping[str, Any]) -> set[str]:
        """Folders from before 0.3.0 have neither its ``instructions`` nor what it ``reads``."""
        same = stored.get("instructions") == self["instructions"]
        return {"instructions"} | ({"reads"} - stored.keys()) | ({"source"} if same else set())


def differences(stored: Any, wanted: Any, path: str = "") -> Iterator[str]:
    """Where two descriptions differ."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        alike = wanted.alike_in_both(stored) if isinstance(wanted, Options | Function) else ()
        for key in {**stored, **wanted}:
            if key not in alike:
                place = f"{path}.{key}".lstrip(".")
                yield from differences(stored.get(key), wanted.get(key), place)
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        for index, pair in enumerate(zip(stored, wanted)):
            yield from differences(*pair, f"{path}[{index}]")
    elif stored != wanted:
        there, here = ("absent" if value is None else repr(value) for value in (stored, wanted))
        yield f"{path} is {there} there and {here} here"
