"""A study's cells: every combination of its designs, its sizes and its parameters' values."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torch_brs._support.checks import listing, whole_number
from torch_brs.data.limits import MAX_ROWS, MIN_ARM
from torch_brs.simulation.catalog import Design, find_design
from torch_brs.simulation.runs import RESERVED_NAMES

MAX_CELLS = 1000


class Cell(NamedTuple):
    given: Any  #: the design's name or function, as the user gave it
    design: Design  #: with its parameters set
    n: int
    keys: dict[str, Any]  #: its columns in the results; empty unless the study is a grid


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and not callable(value)


def _values(name: str, given: Any) -> list[Any]:
    listed = given if _is_list(given) else [given]
    values = [each.item() if isinstance(each, np.generic) else each for each in listed]
    for value in values:
        finite = isinstance(value, float) and math.isfinite(value)
        if not (finite or isinstance(value, int | str)):
            raise ValueError(f"{name} must be finite numbers or text; got {value!r}.")
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must be one or more different values; got {listing(values)}.")
    return values


def _name_designs(design: Any) -> dict[str, Any]:
    if isinstance(design, Mapping):
        pairs = [(str(name), each) for name, each in design.items()]
    else:
        pairs = [
            (each if isinstance(each, str) else getattr(each, "__name__", "design"), each)
            for each in (design if _is_list(design) else [design])
        ]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"The designs need different names; got {listing([name for name, _ in pairs])}. "
            "Pass a dict from names to designs."
        )
    return dict(pairs)


def _with_parameters(name: str, design: Design, parameters: dict[str, Any]) -> Design:
    if not parameters:
        return design
    signature = inspect.signature(design.draw)
    try:
        signature.bind(0, None, **parameters)
    except TypeError as error:
        own = listing(list(signature.parameters)[2:]) or "none"
        raise ValueError(
            f"The design {name!r} cannot take {listing(parameters)} ({error}). Its own parameters "
            f"are {own}."
        ) from None
    return replace(design, draw=partial(design.draw, **parameters))


def make_cells(design: Any, n: Any, parameters: Any) -> list[Cell]:
    if not (parameters is None or isinstance(parameters, Mapping)):
        raise ValueError("parameters must be a dict from names to values, such as {'q': [4, 20]}.")
    is_grid = bool(parameters) or _is_list(design) or _is_list(n)
    sizes = [whole_number("n", size, 2 * MIN_ARM, MAX_ROWS) for size in _values("n", n)]
    varied = {name: _values(f"The parameter {name!r}", v) for name, v in (parameters or {}).items()}
    if taken := sorted(RESERVED_NAMES & varied.keys()):
        raise ValueError(f"The results have a column {taken[0]!r} already. Rename that parameter.")
    designs = _name_designs(design)
    count = math.prod(map(len, [designs, sizes, *varied.values()]))
    if count > MAX_CELLS:
        raise ValueError(f"The grid has {count:,} cells and the limit is {MAX_CELLS:,}. Split it.")
    cells = []
    for (name, given), values, size in product(designs.items(), product(*varied.values()), sizes):
        chosen = dict(zip(varied, values))
        keys = {"design": name, **chosen, "n": size} if is_grid else {}
        cells.append(Cell(given, _with_parameters(name, find_design(given), chosen), size, keys))
    return cells
