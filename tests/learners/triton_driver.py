"""Run by test_on_gpu.py in a process of its own: Triton reads TRITON_INTERPRET when imported."""

import gc
import sys

from tests.launches import launches_of
from torch_brs._support.devices import CPU
from torch_brs.full_check.kernels import VARIANTS
from torch_brs.synthesis.backends import selfcheck

OTHERS = {kernel: each for kernel, each in VARIANTS.items() if kernel is not selfcheck.KERNEL}


def match():
    for kernel, variants in OTHERS.items():
        kernel.check(CPU, *variants[0])


def build(capability, knots):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    sources = {}
    for kernel, variants in OTHERS.items():
        variant = (int(knots),) if len(variants) > 1 else ()
        sources |= launches_of(kernel, kernel.small_case(CPU, *variant))
    assert len(sources) == 11
    for source in sources.values():
        binary = triton.compile(ASTSource(*source), target=GPUTarget("cuda", int(capability), 32))
        assert binary.asm["cubin"] and f".target sm_{capability}" in binary.asm["ptx"]
        assert binary.metadata.shared <= 64 * 2**10  # the least that a supported card has


if __name__ == "__main__":
    gc.disable()
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
