"""Keep a second writer of the same replicates out of a study's folder, on a disk that has locks.

A driver holds the folder's lock throughout. A shard holds one of its own, and the folder's only for
a moment. Locks die with their process.
"""

from __future__ import annotations

import errno
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from torch_brs._support.checks import warn_of
from torch_brs.simulation.shards import Shard

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}
#: So long a shard waits for its turn among the others.
PATIENCE_SECONDS = 20.0
#: Gives the context within which a writer may change the folder's settings.
Guard = Callable[[], AbstractContextManager[Any]]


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


def _held(path: Path, seconds: float = 0) -> AbstractContextManager[Any]:
    try:
        return FileLock(path).acquire(timeout=seconds)
    except Timeout:
        raise ValueError(
            f"Another process is writing to {path.parent}. Wait for it, or stop it. To run several "
            "at once, give each a shard of its own."
        ) from None


@contextmanager
def lock(folder: Path, shard: Shard | None) -> Iterator[Guard]:
    """Make the folder, and be the only writer of the ``shard``, or else of all of it."""
    whole = folder / ".lock"
    own = whole if shard is None else folder / f".{shard.name}.lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        has_locks = _has_locks(own)
    except OSError as error:
        raise ValueError(f"Cannot use {folder} as a folder: {error.strerror}.") from None
    if not has_locks:
        message = (
            f"{folder} is on a disk that cannot lock files, as some network disks are. The study "
            "goes on, but start no second one in that folder while it runs, other than its shards."
        )
        warn_of([message])
        yield nullcontext
        return
    with _held(own):
        for rival in folder.glob(".shard-*.lock") if shard is None else [whole]:
            with _held(rival, 0 if shard is None else PATIENCE_SECONDS):
                pass
        yield nullcontext if shard is None else partial(_held, whole, PATIENCE_SECONDS)
