"""What an inversion solves for. Each kind maps entries of one vector to the game's coefficients."""
