"""Watch the launches of Triton kernels, without running any."""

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


def launches_of(kernel, arguments):
    """By all that selects a compiled variant: the function, its signature and its constants."""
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
        found[function.__name__, str(signature), str(constants)] = function, signature, constants

    with instead_of_launching(launch):
        kernel.fused(*copied(arguments))
    return found
