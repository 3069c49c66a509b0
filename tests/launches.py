"""Watch the launches of Triton kernels, without running any."""

import re
import subprocess
import tempfile
from typing import NamedTuple
from unittest.mock import patch

import torch

from torch_brs._support.devices import copied

TYPES = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.uint8: "*u8",
    torch.int64: "*i64",
    torch.int32: "*i32",
    torch.bool: "*u1",
}


def instead_of_launching(launch=lambda *_, **__: None):
    """``launch`` gets the kernel and its arguments."""

    def run(kernel, *arguments, grid, warmup, **named):
        launch(kernel, *arguments, **named)

    return patch("triton.runtime.jit.JITFunction.run", run)


class Source(NamedTuple):
    function: object
    signature: dict
    constants: dict
    warps: int

    def compiled(self, capability):
        import triton
        from triton.backends.compiler import GPUTarget
        from triton.compiler import ASTSource

        target = GPUTarget("cuda", int(capability), 32)
        binary = triton.compile(ASTSource(*self[:3]), target, {"num_warps": self.warps})
        assert binary.asm["cubin"] and f".target sm_{capability}" in binary.asm["ptx"]
        return binary


def stack_bytes(binary):
    """Of each thread, which is where registers spill to."""
    import triton

    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        return int(re.search(r"STACK:(\d+)", subprocess.check_output(command, text=True))[1])


def launches_of(kernel, arguments):
    """Each ``Source``, by all that selects a compiled variant."""
    found = {}

    def launch(function, *values, **named):
        given = dict(zip(function.arg_names, values)) | named
        signature, constants = {}, {}
        for each in function.params:
            value = given[each.name]
            assert each.is_constexpr or each.do_not_specialize
            if each.is_constexpr:
                signature[each.name], constants[each.name] = "constexpr", value
            else:
                assert torch.is_tensor(value) or type(value) is int, (function, each.name)
                signature[each.name] = TYPES[value.dtype] if torch.is_tensor(value) else "i32"
        source = Source(function, signature, constants, named.get("num_warps", 4))
        found[function.__name__, str(source[1:])] = source

    with instead_of_launching(launch):
        kernel.fused(*copied(arguments))
    return found
