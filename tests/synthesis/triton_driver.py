"""Run by test_triton.py in a process of its own: Triton reads TRITON_INTERPRET when imported."""

import sys
from concurrent.futures import ThreadPoolExecutor

import torch

from torch_brs.synthesis.backends import triton_backend
from torch_brs.synthesis.backends.selfcheck import (
    ALL_MOVES,
    compare_from_seed,
    compare_on,
    small_problem,
)
from torch_brs.synthesis.backends.triton_backend import TritonSampler
from torch_brs.synthesis.state import initial_state

CPU = torch.device("cpu")
TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}


def match(family):
    compare_on(TritonSampler, small_problem(family, CPU, rows=30), chains=1)
    problem = small_problem(family, CPU, rows=12, learners=2, at_means=True)
    compare_from_seed(TritonSampler, problem)
    compare_on(TritonSampler, small_problem(family, CPU, rows=12, powered=True), 1, ALL_MOVES[:1])


def shared():
    """Several programs to a chain, and a launch for each colour, as large data get."""
    triton_backend.ROWS_PER_PART, triton_backend.SHARED_SWEEP_PARTS = 20, 1

    def small_tiles(problem, state):
        sampler = TritonSampler(problem, state)
        sampler.table |= {"BLOCK": 16, "SITES": 2}
        return sampler

    compare_on(small_tiles, small_problem("gaussian", CPU, rows=40), 1, ALL_MOVES[1:2])


def launches(family, chains, powered=False):
    """What each iteration of a cycle of moves would launch, without running it."""
    problem, found = small_problem(family, CPU, rows=30, powered=powered), []
    sampler = TritonSampler(problem, initial_state(problem, chains))
    sampler.launch = lambda kernel, parts, **changes: found[-1].append(
        (kernel, sampler.table | changes)
    )
    for move in ALL_MOVES:
        found.append([])
        sampler.start([move], True, ThreadPoolExecutor(1))
    return found


def build(capability):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    seen = set()
    # Triton compiles an argument that equals 1 as a constant, so one chain is a case of its own.
    # Every case is built for the older card, and every kernel for the newer one.
    cases = [("bernoulli", 4, True), ("gaussian", 1), ("bernoulli", 4)]
    for case in cases if capability == "80" else cases[:1]:
        for iteration in launches(*case):
            assert len(iteration) <= 14
            for kernel, table in iteration:
                signature, constants = {}, {}
                for each in kernel.params:
                    value = table[each.name]
                    if torch.is_tensor(value):
                        signature[each.name] = TYPES[value.dtype]
                    elif each.is_constexpr or (value == 1 and not each.do_not_specialize):
                        signature[each.name], constants[each.name] = "constexpr", value
                    else:
                        signature[each.name] = "i32"
                if (key := (kernel.__name__, str(constants))) not in seen:
                    seen.add(key)
                    target = GPUTarget("cuda", int(capability), 32)
                    binary = triton.compile(ASTSource(kernel, signature, constants), target=target)
                    assert binary.asm["cubin"] and f".target sm_{capability}" in binary.asm["ptx"]
    assert len({name for name, _ in seen}) == 12


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
