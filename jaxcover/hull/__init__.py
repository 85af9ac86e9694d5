"""Array kernels for one covering row, batched. No solver and no I/O."""
