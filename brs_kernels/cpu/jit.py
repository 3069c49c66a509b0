"""How the CPU kernels are compiled."""

import logging
import zlib
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, config, event

_njit: Any = numba.njit  # some of the options below are missing from its type hints
#: No kernel allocates, so all go without reference counting, and compile the faster for it.
_ALWAYS = {"error_model": "numpy", "_nrt": False, "no_rewrites": True, "no_cfunc_wrapper": True}
_INTERNAL = _ALWAYS | {"no_cpython_wrapper": True}
_FILES = [*sorted(Path(__file__).parent.glob("*.py")), Path(__file__).parents[1] / "layout.py"]
SOURCES = f"{zlib.crc32(b''.join(path.read_bytes() for path in _FILES)):08x}"


class _Notice(event.Listener):
    """Says once that kernels are being compiled. One that is loaded from the disk is no event."""

    given = False

    def give(self) -> None:
        if not self.given:
            self.given = True
            logging.getLogger("torch_brs").warning(
                "torch-brs is compiling its kernels for this machine. That takes up to half a "
                "minute, and later runs load them from the disk."
            )

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("brs_kernels."):
            self.give()

    def on_end(self, compiling: Any) -> None:
        pass


NOTICE = _Notice()
event.register("numba:compile", NOTICE)


def entry(function: Any, **options: Any) -> Any:
    """A kernel that Python calls. It is compiled on first use, and cached on disk if possible.

    Numba checks only a kernel's own file for changes, not the steps that it calls. A checksum of
    all the sources in the kernel's name keeps a stale one from being loaded.
    """
    function.__qualname__ += f"_{SOURCES}"
    try:
        return _njit(cache=True, nogil=True, **_ALWAYS, **options)(function)
    except RuntimeError:  # no folder for the cache is writable
        return _njit(nogil=True, **_ALWAYS, **options)(function)


#: A step inside a kernel.
step: Any = _njit(**_INTERNAL)

#: A small function of vectors, always inlined.
inline: Any = _njit(forceinline=True, **_INTERNAL)

#: A kernel whose sums may be taken in any fixed order, which lets the compiler vectorise them.
summing_entry: Any = partial(entry, fastmath={"reassoc", "contract", "nsz"})

#: The shape tag of a full vector.
WIDE = (0,) * 16
_FEATURES = getattr(config, "CPU_FEATURES", None) or codegen.get_host_cpu_features()
#: The floats in one of this processor's registers, and their tag. A loop that keeps many sums
#: would spill wider ones.
LANES = 16 if "+avx512f" in _FEATURES else 8
REGISTER = (0,) * LANES
