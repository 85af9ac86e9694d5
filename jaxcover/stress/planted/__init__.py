"""Models with too many integer points for an exact optimum, each built around a feasible point."""
