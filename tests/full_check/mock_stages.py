"""Stages that misbehave."""

import os
import signal
import subprocess
import sys
import time

from torch_brs.full_check.setting import Finding, Skipped


def fine():
    return Finding("fine", {"process": os.getpid()})


def wrong():
    raise ArithmeticError("2 is not 3")


def absent():
    raise Skipped("no data")


def killed(setting):
    yield "before", fine
    yield "fatal", lambda: os.kill(os.getpid(), signal.SIGKILL)
    yield "after", fine
    yield "wrong", wrong
    yield "doubtful", lambda: Finding("a figure", {"peak": 3}, ["too large"])
    yield "absent", absent


def hanging(setting):
    def hang():
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
        (setting.journal.folder / "child").write_text(str(child.pid))
        time.sleep(600)

    yield "before", fine
    yield "endless", hang


def sound(setting):
    for name in "abc":
        yield name, fine
