"""The bounded least-squares problem for the unknowns: TAO, and its preconditioners."""
