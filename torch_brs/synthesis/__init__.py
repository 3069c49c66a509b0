"""Bayesian regression synthesis: the model, its Gibbs sampler and its back ends."""
