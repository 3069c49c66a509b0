"""One of a stage's processes. The driver gives it its arguments."""

from __future__ import annotations

import faulthandler
import pkgutil
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from itertools import islice

import torch

from torch_brs._support import faults
from torch_brs._support.checks import BRSWarning
from torch_brs._support.devices import device_fault
from torch_brs.full_check.journal import RUNNING, Journal
from torch_brs.full_check.setting import Finding, Setting, Skipped


def _run(stage: str, name: str, test: Callable[[], Finding], journal: Journal) -> None:
    journal.add(stage, name, RUNNING)
    began = time.perf_counter()
    try:
        finding = test()
    except Skipped as reason:
        journal.add(stage, name, "skipped", str(reason))
    except Exception as error:
        print(f"--- {stage}, {name}:", traceback.format_exc(), sep="\n", flush=True)
        journal.add(stage, name, "failed", " ".join(faults.describe(error).split())[:400])
    else:
        status = "failed" if finding.faults else "ok"
        detail = "; ".join([*finding.faults, finding.detail])
        seconds = time.perf_counter() - began
        journal.add(stage, name, status, detail, **finding.figures, test_seconds=seconds)


def main(stage: str, function: str, folder: str, device: str, part: str, parts: str) -> None:
    """Run this ``part`` of the tests, but for those that an earlier process has tried."""
    faulthandler.enable()
    warnings.simplefilter("ignore", BRSWarning)
    setting = Setting(torch.device(device), Journal(folder))
    tried = setting.journal.read()[stage]
    for name, test in islice(pkgutil.resolve_name(function)(setting), int(part), None, int(parts)):
        if name not in tried:
            _run(stage, name, test, setting.journal)
            if fault := device_fault(setting.device):  # only a new process can use it again
                sys.exit(f"The device failed in {stage}, {name}: {fault}")


if __name__ == "__main__":
    main(*sys.argv[1:])
