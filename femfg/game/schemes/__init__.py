"""The discretisations in space: Galerkin's method, and upwinding."""
