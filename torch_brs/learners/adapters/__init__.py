"""Learners that wrap models from other packages, which are fitted one at a time."""
