"""Run by test_on_gpu.py in a process of its own: Triton reads TRITON_INTERPRET when imported."""

import gc
import sys

from tests.launches import launches_of, spilled_bytes
from torch_brs._support.devices import CPU
from torch_brs.full_check.kernels import VARIANTS
from torch_brs.synthesis.backends import selfcheck

OTHERS = {kernel: each for kernel, each in VARIANTS.items() if kernel is not selfcheck.KERNEL}


def match():
    for kernel, variants in OTHERS.items():
        kernel.check(CPU, *variants[0])


def build(capability, which):
    """``which`` is the place of the variant, for a kernel that has several."""
    sources = {}
    for kernel, variants in OTHERS.items():
        variant = variants[int(which)] if len(variants) > 1 else ()
        sources |= launches_of(kernel, kernel.small_case(CPU, *variant))
    assert len(sources) == 14
    for source in sources.values():
        binary = source.compiled(capability)
        assert binary.metadata.shared <= 64 * 2**10  # the least that a supported card has
        if capability == "90":
            assert spilled_bytes(binary) == 0, source
        if source.function.__name__ == "train":
            assert "mma." in binary.asm["ptx"]  # the tensor cores' instruction


if __name__ == "__main__":
    gc.disable()
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
