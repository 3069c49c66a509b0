"""Keep a second writer out of a study's folder, on a disk that has locks."""

from __future__ import annotations

import errno
import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torch_brs._support.checks import warn_of

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


def _has_locks(path: Path) -> bool:
    """filelock's releases differ in what they make of a disk without: some report a rival."""
    if sys.platform == "win32":
        return True
    import fcntl

    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


def lock(folder: Path) -> AbstractContextManager[Any]:
    """Make the folder and take its lock, which dies with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if _has_locks(folder / ".lock"):
            return FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another process is writing to {folder}. Wait for it, or stop it."
        ) from None
    except OSError as error:
        raise ValueError(f"Cannot use {folder} as a folder: {error.strerror}.") from None
    message = (
        f"{folder} is on a disk that cannot lock files, as some network disks are. The study goes "
        "on, but start no second one in that folder while it runs."
    )
    warn_of([message])
    return nullcontext()
