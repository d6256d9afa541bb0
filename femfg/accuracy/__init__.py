"""Comparison grids, and the estimate of the discretisation error."""
