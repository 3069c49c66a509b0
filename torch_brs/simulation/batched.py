"""Designs that draw a whole batch of data sets at once, in torch and on the study's device."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torch_brs._support.checks import is_tensor
from torch_brs.simulation.draws import Random as Random
from torch_brs.simulation.sample import Sample, as_sample

if TYPE_CHECKING:
    pass

_PARTS = "X", "y", "treatment", "truth"


@dataclass(frozen=True)
class Batched:
    function: Callable[..., Any]

    @property
    def __name__(self) -> str:
        return getattr(self.function, "__name__", "design")


def batched(design: Callable[..., Any]) -> Batched:
    """Mark a ``design`` or a method for ``simulate`` as one that handles many data sets at once.

    A design takes (n, a ``Random``), and returns (X, y, treatment, truth), or a dict of the
    arguments of a ``Sample``. Every tensor in them begins with the replicate. A truth may also be a
    number.

    A method takes (X, y, treatment) as such tensors, on the study's device, and by name ``random``
    and whatever the ``Sample`` has. It answers as any function does, with a tensor (replicate,) in
    the place of each number.
    """
    if not callable(design):
        raise ValueError(f"batched takes a function; got {design!r}.")
    return Batched(design)


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """``change`` applies to each array, also within dicts and tuples."""
    if isinstance(value, Mapping):
        return {key: mapped(change, each) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(mapped(change, each) for each in value)
    return change(value) if getattr(value, "ndim", 0) else value


class Drawn:
    """What a batched design returned for so many ``replicates``."""

    def __init__(self, returned: Any, replicates: int) -> None:
        self.is_tuple = isinstance(returned, tuple) and len(returned) == len(_PARTS)
        self.parts = dict(zip(_PARTS, returned)) if self.is_tuple else returned
        self.replicates = replicates
        if not (isinstance(self.parts, Mapping) and self.parts.keys() >= set(_PARTS[:3])):
            raise ValueError(
                "A batched design must return (X, y, treatment, truth), or a dict of the arguments "
                "of a Sample."
            )
        mapped(self._check, self.parts)

    def _check(self, part: Any) -> None:
        if not is_tensor(part) or len(part) != self.replicates:
            raise ValueError(
                f"A batched design must return tensors that begin with its {self.replicates} "
                f"replicates; got a {type(part).__name__} of shape {tuple(part.shape)}."
            )

    def samples(self, with_data: bool = True) -> Callable[[int], Sample]:
        """From a place in the batch to its data set on the host, or else to its truth alone."""
        parts = self.parts
        if not with_data:
            parts = dict.fromkeys(_PARTS[:3]) | {"truth": parts.get("truth")}
        on_host = mapped(lambda tensor: tensor.detach().cpu().numpy(), parts)

        def sample(place: int) -> Sample:
            own = mapped(lambda array: array[place], on_host)
            return as_sample(own) if self.is_tuple else Sample(**own)

        return sample
