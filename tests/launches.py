"""Watch the launches of Triton kernels, without running any."""

import os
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
    options: dict

    def compiled(self, capability):
        import triton
        from triton.backends.compiler import GPUTarget
        from triton.compiler import ASTSource

        target = GPUTarget("cuda", int(capability), 32)
        binary = triton.compile(ASTSource(*self[:3]), target, self.options)
        assert binary.asm["cubin"] and f".target sm_{capability}" in binary.asm["ptx"]
        return binary


def spilled_bytes(binary):
    """Of each thread's registers, by the assembler's report."""
    import triton

    ptx = binary.asm["ptx"]
    with tempfile.NamedTemporaryFile("w", suffix=".ptx") as file:
        file.write(ptx)
        file.flush()
        card = re.search(r"\.target (\w+)", ptx)[1]
        command = [
            triton.knobs.nvidia.ptxas.path,
            "-v",
            f"-arch={card}",
            file.name,
            "-o",
            os.devnull,
        ]
        report = subprocess.check_output(command, text=True, stderr=subprocess.STDOUT)
    return sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))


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
        options = {name: named[name] for name in named.keys() - set(function.arg_names)}
        source = Source(function, signature, constants, options)
        found[function.__name__, str(source[1:])] = source

    with instead_of_launching(launch):
        kernel.fused(*copied(arguments))
    return found
