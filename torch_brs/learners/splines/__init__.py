"""Adaptive splines: a short sum of products of steps and hinges, as in Friedman (1991)."""
