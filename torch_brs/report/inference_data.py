"""A fit's draws for ArviZ."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from types import ModuleType
from typing import Any

import numpy as np

from torch_brs._support.checks import optional
from torch_brs._support.process import SHARED_STATE, leaving_no_trace
from torch_brs.effects.record import Record


@contextmanager
def _temporary_home() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in ("HOME", "XDG_CACHE_HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


@leaving_no_trace()
def _arviz() -> ModuleType:
    """Importing ArviZ announces its next version, and writes the date of that in a cache folder."""
    with SHARED_STATE, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return optional("arviz", "arviz")
        except OSError:
            with _temporary_home():
                return optional("arviz", "arviz")


def to_arviz(record: Record) -> Any:
    """With several arms, each estimand has a dimension for them, such as ``ate_arm``."""
    posterior = {}
    coords: dict[str, list[Any]] = {}
    dims = {}
    linear = [pair for pair in record.usual_effects() if not pair[0].estimand.binary]
    for name, pairs in groupby(linear, key=lambda pair: pair[0].name):
        by_label = {contrast.label: effect.by_chain for contrast, effect in pairs}
        draws = np.stack(list(by_label.values()), -1)
        posterior[str(name)] = draws if record.arms.several else draws[..., 0]
        if record.arms.several:
            coords[f"{name}_arm"] = list(by_label)
            dims[name] = [f"{name}_arm"]
    for synthesis, parameters in record.parameters.items():
        coords[f"{synthesis}_field"] = record.fields(synthesis)
        for name, draws in parameters.items():
            posterior[f"{synthesis}_{name}"] = draws.copy()
            dims[f"{synthesis}_{name}"] = [f"{synthesis}_field"] * (draws.ndim - 2)
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)
