"""The Triton kernels beside the sampler's."""

import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import run_driver
from torch_brs import checkup
from torch_brs.full_check.kernels import VARIANTS

DRIVER = Path(__file__).with_name("triton_driver.py")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Triton is built for Linux")


@pytest.mark.thorough
def test_in_the_interpreter_they_match_the_tensor_code():
    run_driver(DRIVER, "match", TRITON_INTERPRET="1")


@pytest.mark.thorough
@pytest.mark.parametrize(("capability", "variant"), [("80", "-1"), ("90", "-2")])
def test_they_compile(capability, variant):
    run_driver(DRIVER, "build", capability, variant, TRITON_INTERPRET="0")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_a_gpu_they_pass_their_checks():
    checkup._kernels(torch.device("cuda"), VARIANTS)
