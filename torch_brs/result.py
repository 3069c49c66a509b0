"""Where earlier releases had ``Result`` and ``load``."""

from torch_brs.estimators.result import Result, load

__all__ = ["Result", "load"]
