"""The formulas for one covering row, over any array library. `backends` runs them."""
