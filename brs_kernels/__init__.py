"""Fused versions of the hot steps: Numba in ``cpu``, Triton in ``gpu``.

This package is an implementation detail of ``torch_brs`` and imports nothing from it.
"""
