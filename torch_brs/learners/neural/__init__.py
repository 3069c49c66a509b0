"""Learners that are neural networks."""
