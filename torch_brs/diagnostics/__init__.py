"""Whether to trust the number: convergence, overlap, balance and sensitivity."""
