"""The batches that are still to run, where workers may die."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

#: A batch of cheap methods is doubled, up to a limit, while it takes under so long.
BRIEF_SECONDS = 0.25


class Queue:
    """A dead worker's replicates are tried singly.

    One that is lost alone may have met a shortage of memory that other workers caused, so it runs
    again at the end with nothing beside it. Only then is a death recorded as its failure.
    """

    def __init__(
        self, replicates: Sequence[int], size: int, workers: int = 1, largest: int = 0
    ) -> None:
        """Batches begin with that ``size``, and brief ones may grow to the ``largest``.

        None is so large that one of the ``workers`` would be left without.
        """
        share = math.ceil(len(replicates) / workers)
        self.size = max(1, min(size, share))
        self.largest = max(self.size, min(largest, share))
        self.fresh = deque(replicates)
        self.again: deque[int] = deque()
        self.suspects: deque[int] = deque()
        self.runs_alone = False

    @property
    def has_waiting(self) -> bool:
        return bool(self.fresh or self.again)

    def take(self) -> list[int]:
        if not self.fresh:
            return [self.again.popleft()]
        return [self.fresh.popleft() for _ in range(min(self.size, len(self.fresh)))]

    def finished(self, batch: Sequence[int], seconds: float) -> None:
        if seconds < BRIEF_SECONDS:
            self.size = min(max(self.size, 2 * len(batch)), self.largest)

    def goes_on(self, is_running: bool) -> bool:
        """Whether anything is left. A suspect's turn comes when nothing else waits or runs."""
        self.runs_alone = bool(self.suspects) and not (self.has_waiting or is_running)
        if self.runs_alone:
            self.again.append(self.suspects.popleft())
        return self.has_waiting or is_running

    def gives_up(self, batch: Sequence[int]) -> bool:
        """Whether to, now that the worker of this ``batch`` has died."""
        if len(batch) > 1:
            self.again.extend(batch)
        elif not self.runs_alone:
            self.suspects.append(batch[0])
        return self.runs_alone
