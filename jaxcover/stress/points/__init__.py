"""Checks of `project` and `sample`, the two kernels that return a point for a point."""
