"""The versions and the devices, for a bug report or a table of timings."""

from __future__ import annotations

import platform
import shutil
import subprocess
from importlib.metadata import PackageNotFoundError, version

import psutil
import torch
from joblib import cpu_count

from torch_brs._support.devices import device_fault
from torch_brs._support.memory import GIB
from torch_brs._support.version import VERSION
from torch_brs.full_check.setting import Finding, Setting, Tests

PACKAGES = "torch", "numba", "triton", "numpy", "scipy", "pandas", "scikit-learn", "gpytorch"


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def versions() -> dict[str, str]:
    own = {"python": f"{platform.python_version()} on {platform.system()}", "torch-brs": VERSION}
    return own | {package: _version(package) for package in PACKAGES}


def describe(device: torch.device) -> str:
    if device.type == "cpu":
        vectors = torch.backends.cpu.get_cpu_capability()
        return f"{platform.machine()}, {vectors}, {torch.get_num_threads()} threads"
    if fault := device_fault(device):
        raise RuntimeError(fault)
    if device.type != "cuda":
        return device.type
    card = torch.cuda.get_device_properties(device)
    size = f"{card.total_memory / GIB:.0f} GB"
    return f"{card.name}, {size}, sm_{card.major}{card.minor}, CUDA {torch.version.cuda}"


def _driver() -> str:
    if not shutil.which("nvidia-smi"):
        return "unknown"
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    return subprocess.run(query, capture_output=True, text=True).stdout.partition("\n")[0]


def tests(setting: Setting) -> Tests:
    def software() -> Finding:
        found = versions()
        return Finding(", ".join(f"{name} {each}" for name, each in found.items()), found)

    def host() -> Finding:
        memory = psutil.virtual_memory().total / GIB
        figures = {"cores": cpu_count(), "memory_gb": memory}
        cpu = describe(torch.device("cpu"))
        return Finding(f"{cpu}, {cpu_count()} cores, {memory:.0f} GB", figures)

    def card() -> Finding:
        if setting.is_rehearsal:
            return Finding("none: this is a rehearsal, and its timings say nothing about a GPU")
        return Finding(f"{describe(setting.device)}, driver {_driver()}")

    yield "versions", software
    yield "host", host
    yield "card", card
