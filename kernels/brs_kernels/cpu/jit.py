"""How the CPU kernels are compiled."""

import zlib
from pathlib import Path
from typing import Any

import numba

_njit: Any = numba.njit  # some of the options below are missing from its type hints
_INTERNAL = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(__file__).parents[1] / "layout.py"]
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in _FILES))


def entry(function: Any) -> Any:
    """A kernel that Python calls. It is compiled on first use, and cached on disk if possible.

    Numba checks only a kernel's own file for changes, not the steps that it calls. A checksum of
    all the sources in the kernel's name keeps a stale one from being loaded.
    """
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return _njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no folder for the cache is writable
        return _njit(nogil=True, error_model="numpy")(function)


#: A step inside a kernel. It allocates nothing, so it goes without reference counting.
step: Any = _njit(**_INTERNAL)

#: A small function of vectors, always inlined.
inline: Any = _njit(forceinline=True, **_INTERNAL)

#: The shape tag of a full vector.
WIDE = (0,) * 16
