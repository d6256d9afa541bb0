"""The misfit near one point as a quadratic function: exact, or reduced to the lowest eigenmodes."""
