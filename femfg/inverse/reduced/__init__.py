"""The game and its misfit, linearised on the lowest eigenmodes."""
