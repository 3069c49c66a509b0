"""Run by test_backends.py in a process of its own: Triton reads TRITON_INTERPRET when imported."""

import gc
import sys
from dataclasses import replace
from unittest.mock import patch

import torch

from brs_kernels import layout
from torch_brs._support.streams import Stream
from torch_brs.data.batch import stack
from torch_brs.data.study import prepare
from torch_brs.fitting import pipeline
from torch_brs.fitting.recipe import recipe_for
from torch_brs.learners import GLM
from torch_brs.simulation import designs
from torch_brs.synthesis.backends import triton_backend
from torch_brs.synthesis.backends.selfcheck import (
    ALL_MOVES,
    DEFAULT_VARIANTS,
    Variant,
    compare,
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
    compare_on(TritonSampler, small_problem(family, CPU, rows=12, tempered=True), 1, ALL_MOVES[:1])


def shared():
    """Several programs to a chain, and a launch for each colour, as large data get."""
    triton_backend.ROWS_PER_PART, triton_backend.SHARED_SWEEP_PARTS = 20, 1

    def small_tiles(problem, state):
        sampler = TritonSampler(problem, state)
        sampler.table |= {"BLOCK": 16, "SITES": 2}
        return sampler

    compare_on(small_tiles, small_problem("gaussian", CPU, rows=40), 1, ALL_MOVES[1:2])


def variants(work):
    """The compiled variants that ``work`` would launch, by their keys. None of them is run."""
    found = {}

    def launch(sampler, kernel, parts, **changes):
        table, signature, constants = sampler.table | changes, {}, {}
        for each in kernel.params:
            value = table[each.name]
            assert each.is_constexpr or each.do_not_specialize
            if each.is_constexpr:
                signature[each.name], constants[each.name] = "constexpr", value
            else:
                signature[each.name] = TYPES[value.dtype] if torch.is_tensor(value) else "i32"
        found[kernel.__name__, str(signature), str(constants)] = kernel, signature, constants

    with patch.object(TritonSampler, "launch", launch), patch("torch.testing.assert_close"):
        work()
    return found


def default_fit():
    """Its samplers' first iterations. The models are those of real learners."""
    study = prepare(*designs.sim1(100, Stream(0).generator())[:3])
    recipe = recipe_for({"metric": "standardized"}, study)
    linear = {name: GLM("ridge") for name in recipe.outcome_learners}
    recipe = replace(recipe, outcome_learners=linear, propensity_learners=linear)
    batch = stack([study], [Stream(0)], CPU)
    models = pipeline.build_models(batch, recipe, pipeline.learn(batch, recipe, []))
    assert tuple(Variant.of(model.problem) for model in models.values()) == DEFAULT_VARIANTS
    for model in models.values():
        sampler = TritonSampler(model.problem, initial_state(model.problem, 4))
        for keep in (False, True):
            sampler.start(ALL_MOVES[1:], keep, None)
        with patch.object(sampler, "launch") as launch:
            sampler.start([layout.RERANGE], True, None)
        assert launch.call_count <= 14


def check(*chosen):
    return variants(lambda: [compare(TritonSampler, CPU, each, rows=12) for each in chosen])


def build(capability):
    """The default's variants are built for the older card, and every kernel for the newer one."""
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    if capability == "80":
        built = check(*DEFAULT_VARIANTS)
        assert variants(default_fit).keys() <= built.keys()
    else:
        built = {key[0]: each for key, each in check(Variant("bernoulli", 3, False, True)).items()}
    for source in built.values():
        binary = triton.compile(ASTSource(*source), target=GPUTarget("cuda", int(capability), 32))
        assert binary.asm["cubin"] and f".target sm_{capability}" in binary.asm["ptx"]
    assert len({kernel for kernel, *_ in built.values()}) == 12


if __name__ == "__main__":
    gc.disable()
    globals()[sys.argv[1]](*sys.argv[2:])
    print("ok")
