"""Run by test_on_gpu.py in a process of its own: Triton reads TRITON_INTERPRET when imported."""

import gc
import sys
from unittest.mock import patch

import pytest
import torch

from torch_brs._support import on_gpu
from torch_brs.checkup import KERNEL_CHECKS
from torch_brs.learners.fast_mlp import triton_training

CPU = torch.device("cpu")
TYPES = {
    torch.float32: "fp32",
    torch.float64: "fp64",
    torch.uint8: "u8",
    torch.int64: "i64",
    torch.int32: "i32",
    torch.bool: "u1",
}


def match():
    for check in (*KERNEL_CHECKS, lambda device: triton_training.check(device, 32)):
        check(CPU)
        with patch.object(on_gpu, "launch"), pytest.raises(AssertionError):
            check(CPU)


def build(capability, knots):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    sources = {}

    def launch(kernel, programs, *arguments, **constants):
        kinds = [f"*{TYPES[each.dtype]}" if torch.is_tensor(each) else "i32" for each in arguments]
        kinds += ["constexpr"] * len(constants)
        sources[kernel] = ASTSource(
            kernel, dict(zip(kernel.arg_names, kinds, strict=True)), constants
        )

    with patch.object(on_gpu, "launch", launch), patch("torch.testing.assert_close"):
        for check in KERNEL_CHECKS:
            check(CPU)
        triton_training.check(CPU, int(knots))
    assert len(sources) == 11
    for source in sources.values():
        binary = triton.compile(source, target=GPUTarget("cuda", int(capability), 32))
        assert binary.asm["cubin"] and f".target sm_{capability}" in binary.asm["ptx"]
        assert binary.metadata.shared <= 64 * 2**10  # the least that a supported card has


if __name__ == "__main__":
    gc.disable()
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
