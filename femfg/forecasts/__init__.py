"""Solving another case with what a fit found, and the band about that forecast."""
