"""The Gaussian-process learner, batched over replicates, arms and folds."""
