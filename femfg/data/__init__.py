"""Readings and tracks: their readers, and the checks that make them inputs of a solver."""
