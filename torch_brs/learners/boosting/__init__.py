"""Gradient-boosted trees, batched over replicates and folds."""
