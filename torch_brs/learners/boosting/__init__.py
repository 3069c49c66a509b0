"""Gradient-boosted trees, batched over replicates and folds.

Boosting grows each tree a level at a time, from histograms of 63 bins. A node splits only if it
gains three quarters of what its root did, which keeps the deeper levels from fitting noise. A fit
stops after eight trees that do not lower the loss by a ten-thousandth on rows, or whole clusters,
that it holds out. Its trees are then scaled down as far as those rows ask, so that without a
signal little of them is left.
"""
