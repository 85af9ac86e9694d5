"""A linear model with covering rows, and what can be said of it without a solver."""
