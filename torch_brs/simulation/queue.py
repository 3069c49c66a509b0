"""The batches that are still to run, where workers may die."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence


class Queue:
    """A dead worker's replicates are tried singly.

    One that is lost alone may have met a shortage of memory that other workers caused, so it runs
    again at the end with nothing beside it. Only then is a death recorded as its failure.
    """

    def __init__(self, batches: Sequence[Sequence[int]]) -> None:
        self.waiting = deque(batches)
        self.suspects: deque[int] = deque()
        self.runs_alone = False

    def goes_on(self, is_running: bool) -> bool:
        """Whether anything is left. A suspect's turn comes when nothing else waits or runs."""
        self.runs_alone = bool(self.suspects) and not (self.waiting or is_running)
        if self.runs_alone:
            self.waiting.append([self.suspects.popleft()])
        return bool(self.waiting) or is_running

    def gives_up(self, batch: Sequence[int]) -> bool:
        """Whether to, now that the worker of this ``batch`` has died."""
        if len(batch) > 1:
            self.waiting.extend([replicate] for replicate in batch)
        elif not self.runs_alone:
            self.suspects.append(batch[0])
        return self.runs_alone
