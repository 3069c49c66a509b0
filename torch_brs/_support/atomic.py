"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside ``path``, flush to disk, then rename. A crash leaves the old file as it was."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise ValueError(
            f"Cannot write {target}: {error.strerror}. Choose a folder that exists and has room."
        ) from error
    finally:
        if partial.exists():
            partial.unlink()
