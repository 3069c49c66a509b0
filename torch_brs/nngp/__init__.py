"""Nearest-neighbour Gaussian processes, batched over replicates and over a grid of ranges."""
