"""Three ways to run the same Gibbs steps: plain torch, fused Numba and fused Triton."""
