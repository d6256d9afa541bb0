"""Models of the Hessian that cost no sweep through time."""
