"""Compile the sampler in a second process, while the first one fits the learners.

The helper leaves the kernel in Numba's cache. If it fails, the kernel is compiled when called.
"""

from __future__ import annotations

import gc
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, get_type_hints

import numba
from numba import types

from brs_kernels.cpu import records
from brs_kernels.cpu.chain import advance
from brs_kernels.cpu.jit import NOTICE, SOURCES

_LOCK = threading.Lock()
_helpers: dict[tuple[int, int], subprocess.Popen[bytes]] = {}


def _record_type(record: Any) -> Any:
    plain = {int: types.int64, bool: types.boolean}
    hints = get_type_hints(record, include_extras=True).values()
    parts = [plain.get(hint) or hint.__metadata__[0] for hint in hints]
    return types.BaseTuple.from_types(parts, record)


def signature(chains: int, fields: int) -> tuple[Any, ...]:
    """The types of the arguments of ``advance``, for so many chains and padded fields a task."""
    problem = records.Columns, records.Data, records.Targets
    changing = records.State, records.Noise, records.Work
    tags = numba.typeof(records.Tags.of(chains, fields))
    schedule = types.uint32[::1], types.int64, types.int64[::1], types.float32[:, :, ::1]
    outputs = types.float32[:, :, ::1], types.float32[:, :, :, ::1]
    return *map(_record_type, problem + changing), tags, *schedule, *outputs


def _receipt(chains: int, fields: int) -> Path:
    """The file by which a helper says that it has finished."""
    versions = f"{SOURCES}-{numba.__version__}-{sys.implementation.cache_tag}"
    return Path(advance.stats.cache_path) / f"advance-{versions}-{chains}x{fields}.done"


def begin(chains: int, fields: int) -> None:
    """Start a helper, unless the kernel is there already, or another helper is at work."""
    if advance.stats.cache_path is None or getattr(sys, "frozen", False) or not sys.executable:
        return
    with _LOCK, suppress(OSError):
        busy = any(helper.poll() is None for helper in _helpers.values())
        if busy or (chains, fields) in _helpers or _receipt(chains, fields).exists():
            return
        NOTICE.give()
        _helpers[chains, fields] = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(chains), str(fields)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )


def wait(chains: int, fields: int) -> None:
    if helper := _helpers.get((chains, fields)):
        helper.wait()


if __name__ == "__main__":
    gc.disable()
    shape = [int(word) for word in sys.argv[1:]]
    advance.compile(signature(*shape))
    _receipt(*shape).touch()
