"""Steering a game: a number that depends on its unknowns, its gradient, and its minimum."""
