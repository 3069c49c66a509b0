"""Where earlier releases had the regressor and the classifier."""

from torch_brs.estimators.supervised import BRSClassifier, BRSRegressor

__all__ = ["BRSClassifier", "BRSRegressor"]
