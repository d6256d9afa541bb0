"""Bound-constrained linear least squares in TAO: step (ii), and a step of Gauss–Newton."""
