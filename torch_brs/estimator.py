"""Where earlier releases had ``BRSDR``."""

from torch_brs.estimators.brsdr import BRSDR

__all__ = ["BRSDR"]
