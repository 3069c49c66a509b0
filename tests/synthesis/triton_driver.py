"""Run by test_backends.py in a process of its own: Triton reads TRITON_INTERPRET when imported."""

import gc
import re
import sys
from unittest.mock import patch

import pytest
import torch

from brs_kernels import layout
from tests.launches import launches_of, spilled_bytes
from torch_brs._support.devices import CPU
from torch_brs.synthesis.backends import triton_backend
from torch_brs.synthesis.backends.selfcheck import (
    ALL_MOVES,
    DEFAULT_VARIANTS,
    KERNEL,
    TOLERANCE,
    Variant,
    compare_on,
    small_problem,
)
from torch_brs.synthesis.backends.torch_backend import TorchSampler
from torch_brs.synthesis.backends.triton_backend import TritonSampler
from torch_brs.synthesis.state import initial_state


def match(family):
    compare_on(TritonSampler, small_problem(family, CPU, rows=30), chains=1)
    KERNEL.compare((small_problem(family, CPU, rows=12, learners=4, at_means=True), 2))
    compare_on(TritonSampler, small_problem(family, CPU, rows=12, tempered=True), 1, ALL_MOVES[:1])


def many_iterations():
    """More than one launch holds, on the sampler's own noise, with every move in turn."""
    problem = small_problem("gaussian", CPU, rows=8, learners=1, at_means=True)
    with patch.object(triton_backend.iterations, "MOST", 3):
        found, expected = (
            each(problem, initial_state(problem, 1)).start(
                ALL_MOVES[::-1] + ALL_MOVES[2:3], True, None
            )()
            for each in (TritonSampler, TorchSampler)
        )
    torch.testing.assert_close(found, expected, **TOLERANCE)


def shared():
    """Several programs to a chain, and a launch for each colour, as large data get."""
    layout.ROWS_PER_PART, triton_backend.SHARED_SWEEP_PARTS = 20, 1

    def small_tiles(problem, state):
        sampler = TritonSampler(problem, state)
        sampler.table |= {"BLOCK": 16, "SITES": 2}
        return sampler

    compare_on(small_tiles, small_problem("gaussian", CPU, rows=40), 1, ALL_MOVES[1:2])


def without_each_kernel():
    """The check notices any one of the twelve that is not launched."""
    layout.ROWS_PER_PART = 8
    usual = TritonSampler.launch
    launched = set()

    def launch(sampler, kernel, *arguments, **changes):
        launched.add(kernel)
        if kernel is not switched_off:
            usual(sampler, kernel, *arguments, **changes)

    arguments = small_problem("bernoulli", CPU, rows=12, learners=1, at_means=True), 1
    switched_off = None
    with patch.object(TritonSampler, "launch", launch):
        KERNEL.compare(arguments)
        assert len(launched) == 12
        for switched_off in list(launched):  # noqa: B007, as ``launch`` reads it
            with pytest.raises(AssertionError):
                KERNEL.compare(arguments)


def build(capability):
    """The default's variants are built for the newer card, and every kernel for the older one."""
    layout.ROWS_PER_PART = 20
    others = [Variant("bernoulli", 3, False, True, in_parts) for in_parts in (False, True)]
    built = {}
    for variant in DEFAULT_VARIANTS if capability == "90" else others:
        built |= launches_of(KERNEL, KERNEL.small_case(CPU, variant))
    for source in built.values():
        binary = source.compiled(capability)
        if capability == "90":
            assert spilled_bytes(binary) == 0, source
        if source.function.__name__ == "iterate" and source.constants["BERNOULLI"]:
            assert all(re.search(rf"{k}\.global\.v4", binary.asm["ptx"]) for k in ("ld", "st"))
    assert len({kernel for kernel, *_ in built.values()}) == 13


if __name__ == "__main__":
    gc.disable()
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
